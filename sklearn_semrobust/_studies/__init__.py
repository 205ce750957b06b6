"""Many worst cases side by side: sweeps and the bootstrap."""

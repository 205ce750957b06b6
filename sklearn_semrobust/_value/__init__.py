"""A policy's mean reward under one SEM, and its gradient."""

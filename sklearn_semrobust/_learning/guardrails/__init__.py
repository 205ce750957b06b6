"""Learning a policy that keeps some means within limits under every SEM."""

"""The one price mechanism. `mechanism.py` is the way in, and `interface.py` says what it gives for any limits."""

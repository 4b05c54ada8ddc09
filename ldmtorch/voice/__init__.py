"""The voice package."""

"""The speech package."""

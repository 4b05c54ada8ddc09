"""The distributions package."""

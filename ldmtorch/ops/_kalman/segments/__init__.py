"""Kalman filters for segments that each start afresh under one state's model."""

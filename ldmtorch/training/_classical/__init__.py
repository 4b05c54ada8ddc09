"""The systems that train by EM under decision trees."""

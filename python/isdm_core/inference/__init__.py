"""The engines, which take a problem to a posterior. They know nothing of survey types."""

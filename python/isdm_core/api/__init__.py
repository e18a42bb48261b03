"""The objects that users hold. Each is a thin wrapper around a frozen value of a lower layer."""

"""The isdm command."""

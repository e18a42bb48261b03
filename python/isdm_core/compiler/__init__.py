"""From a model's arguments to the terms and the native problem that the engines fit."""

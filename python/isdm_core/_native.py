"""The place of the Rust core, whose signatures are in `_native.pyi`.

Python prefers the compiled module of this name, so this file runs only where that has not been built. It also shows
tools that read only source, such as import-linter, that `_native` is a module of its own.
"""

raise ImportError("isdm-core's Rust core has not been built. Install the package with pip, or run: make build")

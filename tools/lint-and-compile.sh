#!/usr/bin/env bash
# As RUSTC_WORKSPACE_WRAPPER, this runs Clippy on whatever Cargo compiles of this crate, and then the compiler unchanged.
# Clippy thus reads the dependencies that are already built, whereas `cargo clippy` takes minutes to analyse them again.
set -euo pipefail
if [[ " $* " == *" --crate-name isdm_core "* ]]; then
    scratch="$(mktemp -d)"
    arguments=()
    previous=
    for argument in "$@"; do
        if [[ $previous == --out-dir ]]; then
            arguments+=("$scratch")
        elif [[ $argument == --emit=* ]]; then
            arguments+=(--emit=metadata)
        elif [[ $argument != --json=* && $argument != --error-format=* ]]; then
            # Cargo would take Clippy's JSON for the compiler's own announcement of what it has written.
            arguments+=("$argument")
        fi
        previous=$argument
    done
    status=0
    clippy-driver "${arguments[@]}" -C debug-assertions=on -D warnings || status=$?
    rm -rf "$scratch"
    [[ $status == 0 ]] || exit "$status"
fi
exec "$@"

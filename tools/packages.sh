#!/usr/bin/env bash
# Installs isdm-core as users do, each way in a clean environment outside the checkout, and runs the demo.
# With qemu-user installed, the wheel also runs on an emulated CPU that has no AVX.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
export CARGO_TARGET_DIR="$root/target"

cd "$root"
maturin build --quiet --release --locked --out "$scratch/dist"
maturin sdist --out "$scratch/dist"
cd "$scratch"
for way in dist/*.whl dist/*.tar.gz "git+file://$root"; do
    rm -rf env isdm-demo
    uv venv --quiet env
    uv pip install --quiet --python env "$way"
    env/bin/isdm demo | tail -n 3
    if [[ $way == *.whl ]] && command -v qemu-x86_64 >/dev/null; then
        env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE qemu-x86_64 -cpu Nehalem env/bin/python "$root/tests/portable.py" >old.txt
        env/bin/python "$root/tests/portable.py" old.txt
    fi
    echo "Installed and ran: $way"
done

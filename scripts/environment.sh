# shellcheck shell=bash
# Sourced with a list of extras: makes .venv in the checkout, installs the package there, and activates it.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
# shellcheck disable=SC1091
source .venv/bin/activate
# The copy of pyproject.toml records what is installed, so that a second run needs no network.
if ! cmp -s pyproject.toml ".venv/installed-$1"; then
    echo "Installing lightning-draco[$1] into .venv. The first time, that takes a few minutes and 6 GB or more." >&2
    python -m pip install --quiet --disable-pip-version-check --editable ".[$1]"
    cp pyproject.toml ".venv/installed-$1"
fi

#!/usr/bin/env bash
# Print a working Python of the given version, such as 3.12, or nothing if there is none.
for candidate in "python$1" "${PYENV_ROOT:-$HOME/.pyenv}"/versions/"$1".*/bin/python; do
    if "$candidate" -c '' 2>/dev/null; then echo "$candidate" && break; fi
done

# Sourced by the other scripts. `prepare EXTRAS` makes .venv, installs the project with those extras
# unless that is already done, and sets $python.

root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd)
venv=$root/.venv
python=$venv/bin/python

prepare() {
    stamp=$venv/installed-${1:-base}
    wanted="$root $(cksum <"$root/pyproject.toml")"
    if [ -x "$python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then
        return
    fi
    if ! "$python" -m pip --version >/dev/null 2>&1; then
        base=
        for candidate in python3 python3.13 python3.12 python3.11; do
            if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
                base=$candidate
                break
            fi
        done
        if [ -z "$base" ]; then
            echo "tlqg needs Python 3.11 or later on PATH; install it and try again" >&2
            exit 2
        fi
        if ! "$base" -m venv --clear "$venv" >&2; then
            echo "cannot make $venv; on Debian or Ubuntu, install python3-venv" >&2
            exit 2
        fi
    fi
    echo "Installing into $venv. This happens once, and takes a minute or two." >&2
    "$python" -m pip install --quiet --disable-pip-version-check --editable "$root${1:+[$1]}" >&2
    echo "$wanted" >"$stamp"
}

"""Starts NATS on a configuration whose passwords come from the environment.

NATS reads a variable as a piece of its configuration, so it would take `abc;` and `abc #1` both for `abc`.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

from edgealloc.mqtt.embedded import check_password, nats_server, quoted
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.text import read_text


def _password_variables(file: Path, depth: int = 0) -> set[str]:
    text = re.sub(r"(?m)^\s*#.*", "", read_text(file))
    names = set(re.findall(r"password\s*[:=]?\s*\$(\w+)", text))
    for included in re.findall(r"(?m)^\s*include\s+[\"']?([^\"'\n]+)", text) if depth < 10 else ():
        names |= _password_variables(file.parent / included.strip(), depth + 1)
    return names


def exact_passwords(file: Path, environ: Mapping[str, str]) -> dict[str, str]:
    """Return the file's password variables, each written so that NATS reads it as it is."""
    exact = {}
    for name in sorted(_password_variables(file)):
        password = environ.get(name, "")
        if not password:
            raise EdgeallocError(f"{name} is not set, or is empty; {file} takes a password from it")
        # The shipped accounts guard against an empty password in a way that cannot hold these.
        if re.search(r"\s|^\.|\.$|\.\.|(^|\.)>", password):
            raise EdgeallocError(
                f"{name}: choose a password without white space, > at its start, or dots at its ends or in a row"
            )
        check_password(password, name)
        exact[name] = quoted(password)
    return exact


def run_nats(file: Path) -> NoReturn:
    program = nats_server()
    os.execve(program, [program, "-c", str(file)], {**os.environ, **exact_passwords(file, os.environ)})

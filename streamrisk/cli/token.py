"""`streamrisk token`."""

import json
import secrets
import sys
from typing import Annotated

import typer

from streamrisk.files.config.convert import convert
from streamrisk.model.users import User, hash_of_token

# The dash keeps a token from passing for the name of a variable, so an error never quotes one.
_PREFIX = "sr-"


def command(
    name: Annotated[str, typer.Argument(help="The user's name, as the audit log is to record it.")],
    role: Annotated[
        list[str] | None,
        typer.Option(help="read, feed, trade or manage-limits. May be repeated, or hold commas. read if not set."),
    ] = None,
    book: Annotated[
        list[str] | None, typer.Option(help="Confine the user to this book and its sub-books. May be repeated.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print {name, roles, books, token_hash, token}.")] = False,
) -> None:
    """Make a token, and print the [[users]] entry that holds its hash.

    The entry goes to standard output and the token to standard error, so `>> streamrisk.toml` saves only the hash.
    """
    token = _PREFIX + secrets.token_urlsafe(32)
    roles = [part.strip() for each in role or ["read"] for part in each.split(",")]
    given = {"name": name, "roles": roles, "books": book or None, "token_hash": hash_of_token(token)}
    entry = given | {"roles": convert(given, User, lambda _: "").roles}
    if as_json:
        print(json.dumps(entry | {"token": token}))
        return
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in entry.items() if value]
    print("", "[[users]]", *lines, sep="\n", flush=True)
    print(f"\nThe token of {name}, which is stored nowhere and cannot be shown again:\n{token}", file=sys.stderr)

"""`streamrisk token`, and the settings of users."""

import hashlib
from pathlib import Path

import pytest

from streamrisk.files.config.settings import load_settings
from streamrisk.model.errors import InputError

ANA = '[[users]]\nname = "ana"\nroles = "manage limits"\ntoken_env = "ANA"\n'


def settings_of(text):
    Path("streamrisk.toml").write_text(text, encoding="utf-8")
    return load_settings(Path("streamrisk.toml"))[0]


def test_the_entry_holds_the_hash_of_the_token_and_not_the_token(run):
    made = run("token 'Zoë \"Z\"' --role read,Trade --book firm/a")
    token, [user] = made.err.split()[-1], settings_of(made.out).users
    assert (user.name, user.roles, user.books) == ('Zoë "Z"', ("read", "trade"), ("firm/a",))
    assert user.token_hash == (f"sha256:{hashlib.sha256(token.encode()).hexdigest()}",)
    assert token not in made.out
    assert run("token ana --json").json["token"] != token


def test_an_unknown_role_is_refused(run):
    assert 'Did you mean "trade"?' in run("token ana --role trader").refusal


@pytest.mark.parametrize(
    ("text", "line", "cure"),
    [
        (ANA + 'token_hash = "sr-SECRET"', 5, "not the token itself"),
        (ANA.replace('"ANA"', '"sr-SECRET"'), 4, "not the secret itself"),
        (ANA + 'token = "sr-SECRET"', 5, "not a setting"),
        (ANA.replace('token_env = "ANA"', ""), 2, "cannot sign in"),
        (ANA.replace('"ana"', '"ana\u00a0b"'), 2, "Type it again"),
        (ANA + "books = []", 5, "remove the key for the whole firm"),
        (ANA + 'books = "firm/*"', 5, "sub-books are included"),
        (ANA + 'books = "firm/"', 5, "empty part"),
        (ANA.replace("manage limits", "feed") + 'books = "firm"', 5, "a user of its own"),
        (ANA + ANA.replace('"ana"', '"Ana"'), 6, "two users named"),
        (ANA + ANA.replace('"ana"', '"bob"'), 5, "share a token"),
        (ANA + "proxy = true", 5, r"no \[server.proxy\]"),
        (ANA + "[server]\nrequire_approval = true", 6, "needs two"),
        (ANA + '[server.proxy]\naddresses = "10.0.0.5"', 5, "signs nobody in"),
        (ANA + '[server.proxy]\naddresses = "proxy.example"', 6, "IP address"),
        (ANA + '[server.proxy]\naddresses = "0.0.0.0/0"', 6, "anyone could claim"),
        ('[server]\nkey_file = "key.pem"', 2, "cert_file"),
    ],
)
def test_a_mistake_gets_its_line_and_its_cure_and_no_secret_is_quoted(run, text, line, cure):
    with pytest.raises(InputError, match=f"line {line}: .*{cure}") as raised:
        settings_of(text)
    assert "SECRET" not in str(raised.value)

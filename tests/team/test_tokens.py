import os
import re
import textwrap
from dataclasses import replace

import pytest

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.team import Role, enrolment, tokens

ADDRESSES = ("192.0.2.10:7420", "[2001:db8::1]:7420", "laptop.example:7420")


@pytest.fixture
def token(node):
    return enrolment.invite(node._team, ADDRESSES, Role.MEMBER, 1, times.DAY, os.urandom)


def test_a_token_is_one_short_word_that_names_the_mesh_and_its_inviter(node, token):
    assert re.fullmatch("meshnode1_[0-9A-Za-z]{500,900}", token)
    invitation = tokens.decode(token)
    assert (invitation.mesh.hex(), invitation.inviter.hex()) == (node.mesh, node.id)
    assert invitation.addresses == ADDRESSES
    assert tokens.encode(invitation) == token


def test_a_token_survives_chat_and_mail(token):
    lines = textwrap.wrap(token, 72)
    for pasted in [
        f"  {token}\n",
        f"\ufeff'{token}'",
        f"\u201c{token}\u201d.",
        f"```\n{token}\n```",
        f"<{token}>",
        f"_{token}_",
        f"run: meshnode join {token}",
        "\r\n".join(lines),
        "\n".join(f"> {line}" for line in lines),
        "\u200b".join(lines),
        "\xad".join(lines),
        "=\n".join(lines),
        token.replace("_", "\\_"),
        "M" + token[1:],
    ]:
        assert tokens.decode(pasted) == tokens.decode(token), pasted


def test_a_token_that_was_cut_or_mistyped_is_called_wrong(token):
    for index in range(len("meshnode1_"), len(token), 3):
        head, tail = token[:index], token[index + 1 :]
        for damaged in (head, head + tail, head + ("A" if token[index] != "A" else "B") + tail):
            with pytest.raises(InputError, match="mistyped or cut short"):
                tokens.decode(damaged)


def test_a_token_with_a_malformed_field_is_called_wrong(token):
    for change in ({"mesh": b"short"}, {"guest_secret": b""}, {"expires_at": 2**63}):
        with pytest.raises(InputError, match="is wrong"):
            tokens.decode(tokens.encode(replace(tokens.decode(token), **change)))


def test_a_newer_token_asks_for_an_upgrade(token):
    with pytest.raises(InputError, match="newer meshnode; upgrade"):
        tokens.decode(token.replace("meshnode1_", "meshnode2_"))


@pytest.mark.parametrize("text", ["", "127.0.0.1:7420", "meshnode1_" + "a" * 10**6], ids=len)
def test_other_text_is_not_an_invitation(text):
    with pytest.raises(InputError, match="not a meshnode invitation"):
        tokens.decode(text)

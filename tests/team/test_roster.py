import random

import pytest

from meshnode.errors import InputError
from meshnode.team import Role
from meshnode.team.roster import ADMITTED, FOUNDED, REVOKED, Statement, check_name, roster

KEYS = [bytes([number]) * 32 for number in range(6)]
FOUNDING = Statement(5, b"", FOUNDED, KEYS[0], KEYS[0], "a", Role.ADMIN)


def random_statement(chance):
    """Times tie, and run against causality, as they do between machines with wrong clocks."""
    return Statement(
        at=chance.randrange(10),
        id=chance.randbytes(8),
        kind=chance.choice([ADMITTED] * 4 + [REVOKED]),
        signer=chance.choice(KEYS),
        signing_key=chance.choice(KEYS),
        name=chance.choice(["a", "A", "a-2", "n" * 64]),
        role=chance.choice(list(Role)),
    )


def expected(statements):
    admins = {KEYS[0]}
    for _ in KEYS:
        counted = [each for each in statements if each.signer in admins]
        admitted = [each for each in counted if each.kind == ADMITTED]
        admins |= {each.signing_key for each in admitted if each.role is Role.ADMIN}
    revoked = {each.signing_key for each in counted if each.kind == REVOKED}
    firsts = {each.signing_key: each for each in sorted(admitted, reverse=True)}
    tokens = [each for each in firsts.values() if each.role is Role.EPHEMERAL]
    revoked |= {each.signing_key for each in tokens if each.signer in revoked} - admins
    keys = admins | {each.signing_key for each in admitted}
    return {key: (key in admins, key in revoked) for key in keys}


def test_the_roster_follows_the_rules_in_any_order_of_arrival():
    for seed in range(300):
        chance = random.Random(seed)
        statements = [random_statement(chance) for _ in range(20)]
        members = roster(FOUNDING, statements)
        chance.shuffle(statements)
        assert roster(FOUNDING, statements) == members, seed
        found = {each.signing_key: (each.role is Role.ADMIN, each.revoked) for each in members}
        assert found == expected(statements), seed
        assert len({check_name(each.name).casefold() for each in members}) == len(members), seed
        sponsors = {each.signing_key: each.admitted_by for each in members}
        reached = set(sponsors)
        for _ in KEYS:
            reached = {sponsors[key] for key in reached}
        assert reached == {KEYS[0]}, seed


@pytest.mark.parametrize("name", ["", " a", "a\nb", "\x1b[31m", "a\u202e", "\ud800", "n" * 65, 7])
def test_a_name_is_one_short_printable_line(name):
    with pytest.raises(InputError, match="one line of 1 to 64"):
        check_name(name)

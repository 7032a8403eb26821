"""Seeded damage to bytes and to JSON values."""

_EDGES = (b"\x00", b"\x7f", b"\x80", b"\xff", b"\xff" * 9 + b"\x01", b"\xff" * 8 + b"\x7f")
_ODD_VALUES = (
    *(None, True, 0, -1, 0.5, 1e308, 1 << 63, -(1 << 63) - 1, 1 << 200),
    *("", " ", "\0", "\ud800", "../x", "é" * 5000, "0" * 64, "AAAA"),
    *([], [[]], [None], ["a", 1], {}, {"": {}}),
)


def mutate_bytes(chance, data):
    data = bytearray(data)
    for _ in range(chance.choice((1, 1, 2, 5))):
        start = chance.randrange(len(data) + 1)
        end = start + chance.choice((0, 1, 1, 2, 8, 32, len(data)))
        elsewhere = chance.randrange(len(data) + 1)
        data[start:end] = chance.choice(
            (
                b"",
                chance.choice(_EDGES),
                chance.randbytes(len(data[start:end])),
                bytes(byte ^ 1 << chance.randrange(8) for byte in data[start:end]),
                data[elsewhere : elsewhere + 40],
            )
        )
    return bytes(data)


def mutate_value(chance, value):
    """Replaces, drops or misspells one part, at any depth."""
    if isinstance(value, dict | list) and value and chance.random() < 0.9:
        changed = value.copy()
        place = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
        if chance.random() < 0.1:
            del changed[place]
        else:
            changed[place] = mutate_value(chance, value[place])
        return changed
    if isinstance(value, str) and chance.random() < 0.5:
        return mutate_bytes(chance, value.encode()).decode(errors="ignore")
    return chance.choice(_ODD_VALUES)

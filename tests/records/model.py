"""What a record should read, by brute force from the manual. It shares no code with the product.

A text is modelled as the set of its words, each of which is written once. Their order is Yrs's.
"""

from dataclasses import dataclass


@dataclass(eq=False)
class Step:
    id: str
    parents: list
    at: int
    edits: dict  # field -> (back end or None, era, argument); None for a delete

    def __post_init__(self):
        self.ancestors = set(self.parents).union(*(each.ancestors for each in self.parents))
        self.stamp = max([self.at, *(each.stamp + 1 for each in self.parents)])


def latest(steps):
    """Those that no other has seen, the greatest first."""
    unseen = [step for step in steps if not any(step in other.ancestors for other in steps)]
    return sorted(unseen, key=lambda step: (step.stamp, step.id), reverse=True)


class Model:
    def __init__(self, delivered):
        self.steps = [step for step in delivered if step.ancestors <= set(delivered)]
        self.heads = latest(self.steps)
        self.exists = any(head.edits is not None for head in self.heads)

    def writes(self, field):
        return latest([step for step in self.steps if field in (step.edits or ())])

    def contenders(self, field):
        return [step.edits[field] for step in self.writes(field) if step.edits[field][0]]

    def backend(self, field):
        return next((edit[0] for edit in self.contenders(field) if self.exists), None)

    def era(self, field):
        if self.backend(field):
            return self.contenders(field)[0][1]
        return next(iter(self.writes(field)), None)

    def values(self, field):
        """The winner and then the conflicts, each with its back end."""
        return [(edit[0], self._value(field, *edit)) for edit in self.contenders(field)]

    def _value(self, field, backend, era, argument):
        if backend == "value":
            return argument
        edits = {step: (step.edits or {}).get(field) for step in self.steps}
        own = {step: edit[2] for step, edit in edits.items() if edit and edit[:2] == (backend, era)}
        if backend == "counter":
            return sum(own.values())
        return sorted(
            {
                member
                for step, (added, _) in own.items()
                for member in added
                if not any(step in other.ancestors and member in own[other][1] for other in own)
            }
        )

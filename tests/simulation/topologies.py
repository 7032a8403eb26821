"""Who dials whom. Each takes the hosts and a `random.Random`, and joins them all up."""

from itertools import combinations, pairwise


def full(hosts, random):
    return list(combinations(hosts, 2))


def chain(hosts, random):
    return list(pairwise(hosts))


def ring(hosts, random):
    return list(pairwise([*hosts, hosts[0]]))


def star(hosts, random):
    return [(host, hosts[0]) for host in hosts[1:]]


def tree(hosts, random):
    return [(host, random.choice(hosts[:n])) for n, host in enumerate(hosts) if n]


ALL = (full, chain, ring, star, tree)

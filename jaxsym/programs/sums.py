"""Finding the neurons of a network in a scalar program.

A `dot` node is the sum of its operands, each times its weight in the node's detail. Only a law's program has any.
"""

import collections
import math

from jaxsym.programs.evaluation import LARGEST_FUSED
from jaxsym.programs.expression import Node, Program

_FEWEST_TERMS = 8


def has_dots(program: Program) -> bool:
    return any(node.op == "dot" for node in program.nodes)


def with_dots(program: Program) -> Program:
    """The same function in real arithmetic. In a large program, each long weighted sum becomes one `dot`."""
    if program.cost <= LARGEST_FUSED:
        return program
    sums = _long_sums(program)
    needed = set(program.outputs)
    for name in reversed(range(len(program.nodes))):
        if name in needed and name in sums:
            needed.update([operand for operand, _ in sums[name][0]], sums[name][1])
        elif name in needed:
            needed.update(program.nodes[name].args)
    nodes: list[Node] = []
    places: dict[int, int] = {}

    def added(node: Node) -> int:
        nodes.append(node)
        return len(nodes) - 1

    for name in sorted(needed):
        if name not in sums:
            op, args, detail = program.nodes[name]
            places[name] = added(Node(op, tuple(places[arg] for arg in args), detail))
            continue
        weighted, others = sums[name]
        operands, weights = zip(*sorted(weighted))
        terms = collections.deque([places[other] for other in others])
        terms.append(added(Node("dot", tuple(places[operand] for operand in operands), weights)))
        while len(terms) > 1:
            terms.append(added(Node("add", (terms.popleft(), terms.popleft()))))
        places[name] = terms[0]
    return Program(tuple(nodes), tuple(places[name] for name in program.outputs))


def _long_sums(program: Program) -> dict[int, tuple[list[tuple[int, float]], list[int]]]:
    """For each such sum: the operands that have a weight, with those weights, and its other terms, such as a bias."""
    nodes = program.nodes
    uses = collections.Counter([*program.outputs, *(arg for node in nodes for arg in node.args)])
    parts = {
        arg for node in nodes if node.op == "add" for arg in node.args if nodes[arg].op == "add" and uses[arg] == 1
    }
    sums = {}
    for root in (name for name, node in enumerate(nodes) if node.op == "add" and name not in parts):
        weighted, others, terms = [], [], list(nodes[root].args)
        while terms:
            term = terms.pop()
            if term in parts:
                terms += nodes[term].args
            elif pair := _weighted(nodes, term):
                weighted.append(pair)
            else:
                others.append(term)
        if len(weighted) >= _FEWEST_TERMS:
            sums[root] = weighted, others
    return sums


def _weighted(nodes: tuple[Node, ...], term: int) -> tuple[int, float] | None:
    if nodes[term].op == "mul":
        for operand, weight in nodes[term].args, nodes[term].args[::-1]:
            if nodes[weight].op == "constant" and math.isfinite(nodes[weight].detail):
                return operand, nodes[weight].detail
    return None

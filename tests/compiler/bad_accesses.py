"""Prints what the checked mode says of each bad access. A comment gives what it should say."""

import json

import numpy as np

from coupledsens.compiler.intrinsics import at, call, load, total
from coupledsens.compiler.kernel import Kernel, address_of, compiled, inlined, row


@inlined
def called(numbers):
    numbers[2] = 1.0  # the index is 2, and the length 1


@compiled
def nested(table, case):
    table[0, case + 1] = 1.0  # the index is 3, and the length 3


@Kernel
def access(case, table, function):
    if case == 1:
        call(function, at(table, 1, 2))
    if case == 2:
        nested(table, case)
    if case == 3:
        table[-case, 0] = 1.0  # the index is -3, and the length 2
    if case == 4:
        table[0, 0] = total(load(at(table, 1), 4))  # it needs 4 numbers, and the row has 3
    if case == 5:
        table[0, 0] = load(table[0], 2)[case]  # the index is 5, and the length 2
    if case == 6:
        table[0, 0] = 1 // (case - 6)  # a whole number is divided by 0
    table[-1, -1] = 7.0


def said(case):
    table = np.zeros((2, 3))
    try:
        access(case, table, address_of(None, called, row()))
    except IndexError as error:
        return str(error) if not table.any() else "it went on"
    return None if table[1, 2] == 7 else "it stopped"


print(json.dumps([said(case) for case in range(7)]))

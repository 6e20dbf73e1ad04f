"""The sizes past which input is refused, before memory is taken."""

from crmopt.errors import InputError

MOST = {
    "bytes": 2 * 10**9,
    "unpacked bytes": 10**9,
    "rows": 5 * 10**6,
    "cells": 10**8,
    "factors": 2000,
    "loadings (positions times factors)": 3 * 10**8,
    "scenario losses (scenarios times positions)": 10**9,
}


def check_size(name: object, count: int, what: str, remedy: str = "Split it, or give less.") -> None:
    if count > MOST[what]:
        raise InputError(f"{name}: there are {count:,} {what}, above the limit of {MOST[what]:,}. {remedy}")

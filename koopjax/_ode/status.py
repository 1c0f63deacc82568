"""The ways in which the solution of one state can end."""

import enum


class Status(enum.IntEnum):
    """Why a state is not `ok`. `sol.status` holds these as integers.

    Attributes:
        OK: It met the tolerance.
        NOT_FINITE: Its initial state, or one of its `varying` values, is NaN or infinite.
        BLOW_UP: Its solution grows without bound before the last time.
        SINGULARITY: It meets a point where the field or an observable is not finite.
        TOO_MANY_STEPS: Its steps are too short ever to finish, as when it slides along a jump in
            the field, or its events pile up.
        CHAOS: Its motion amplifies the smallest possible errors past the tolerance.
        ROUNDING: The tolerance is too close to the rounding of values of its size.
        UNSETTLED: Its steady state was asked for, but it goes on oscillating or drifting.
    """

    OK = 0
    NOT_FINITE = 1
    BLOW_UP = 2
    SINGULARITY = 3
    TOO_MANY_STEPS = 4
    CHAOS = 5
    ROUNDING = 6
    UNSETTLED = 7


# These outcomes of a single run never reach a user.
IDLE = -1
"""The lane was not in use."""
STIFF = -2
"""Stability, not accuracy, limited the explicit steps: the implicit method should take over."""
POSTPONED = -3
"""The state reached `Control.max_steps`, and should be run again beside other slow states.

It would otherwise have kept the other lanes waiting.
"""
NOT_STIFF = -5
"""The implicit steps cost more than explicit ones would: the explicit method should take over."""

# These are kinds of `Status.TOO_MANY_STEPS`, which the message of a refusal tells apart.
SLIDING = 64
"""The field on both sides of a switch points at the switch, so the state cannot leave it."""
PILING_UP = 65
"""An event comes ever sooner after its own reset."""

"""Every reason for which rtctl trips a run."""

from enum import StrEnum


class TripCause(StrEnum):
    """The values are stored in logs and read by programs, so they never change. A user's backend may add its own."""

    # The rig
    TRAVEL = "travel"
    SPEED = "speed"
    SATURATION = "saturation"
    NON_FINITE = "non-finite"
    LIMIT_SWITCH = "limit-switch"
    STUCK_ENCODER = "stuck-encoder"
    REVERSED_ENCODER = "reversed-encoder"
    JUMPED_ENCODER = "jumped-encoder"
    WRONG_MODEL = "wrong-model"
    MOVING = "moving"  # at the start, when its sensors were to be zeroed
    HARDLY_MOVED = "hardly-moved"  # raised after a sweep, so it is in no log

    # The device
    DEVICE = "device"  # its driver reported an error
    LINK = "link"
    RESET = "reset"
    WATCHDOG = "watchdog"
    OVERRUN = "overrun"  # it could not keep up with its own loop
    LOST_COUNTS = "lost-counts"  # an encoder's edges came faster than it could count them
    MISMATCH = "mismatch"  # its own loop gave another effort than the PC's
    GUARDIAN = "guardian"  # the process that would switch a killed run off has ended
    OUTPUT_UNKNOWN = "output-unknown"

    # The PC
    GAP = "gap"  # too many ticks in a row were missed
    BLOCKED = "blocked"  # a step or a backend did not return
    EXCEPTION = "exception"
    LOG_ERROR = "log-error"
    LOG_OVERFLOW = "log-overflow"
    SCOPE_FROZEN = "scope-frozen"

    # The user
    INTERRUPT = "interrupt"
    TERMINATED = "terminated"
    STOP_BUTTON = "stop-button"
    SCOPE_CLOSED = "scope-closed"

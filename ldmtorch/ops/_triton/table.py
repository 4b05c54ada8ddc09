"""Which operators have a Triton twin, where it is, and the layouts of the arguments that it takes."""

from ldmtorch._backend.dispatch.twins import TWINS, Twin

_RECURSION = "B T D K", "B T D", "B K D", "B"
_KALMAN = "B T D", "B T D K", "B T D", "B T D", "B T D", "B K D", "B rows D", "B T D", "B", ""
_WINDOWED = "B T W D", "B T W D", "B", ""

# An operator's module and arguments, and its result if it has a twin for its gradient too.
_OPERATORS: dict[str, tuple[str, tuple[str, ...], str | None]] = {
    "linear_recursion": ("recursion", _RECURSION, "B T D"),
    "damped_recursion": ("recursion", ("B T D", "B T D", "B K D", "B"), "B T D"),
    "recursion_covariance": ("covariance", _RECURSION, "B T D lags"),
    "autoregressive_log_prob": ("autoregressive", ("B T D", "B T D K", "B T D", "B T D", "B"), "B T"),
    "channel_log_likelihood": ("kalman", _KALMAN, "B"),
    "mlpg": ("trajectory", _WINDOWED, "B T D"),
    "trajectory_log_prob": ("trajectory", ("B T D", *_WINDOWED), "B"),
    "stable_filter": ("filters", ("B T D K", ""), "B T D K"),
    "settling_bias": ("filters", ("B T D K", "B T D"), "B T D"),
    "dropped_by_growth": ("growth", ("B T D K", "B", "B rows D"), None),
}


def register_twins() -> None:
    for name, (module, layouts, result) in _OPERATORS.items():
        TWINS[name] = Twin(f"{__package__}.{module}", layouts)
        if result is not None:
            TWINS[f"{name}_gradient"] = Twin(f"{__package__}.{module}", (result, *layouts))

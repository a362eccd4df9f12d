"""What phjax raises on purpose. Only these are ever caught, so that a bug is never hidden."""


class Refusal(ValueError):
    """Input that phjax does not take. The message names the cause and the mend."""


class BrokenRule(Refusal):
    """Values that are invalid, or that a precision or a method cannot hold."""


class Unsupported(Refusal):
    """A valid model that this method or conversion does not take."""


class WrongShape(Refusal):
    """An argument with too many or too few axes. A caller may know a better `hint`."""

    def __init__(self, cause: str, hint: str = "") -> None:
        super().__init__(cause + hint)
        self.cause = cause

"""Opening a voice that was trained with classes of the user's own."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from torch import nn

from ldmtorch._config_files import read_config
from ldmtorch._files import StrPath
from ldmtorch.errors import InputError
from ldmtorch.models import import_classes
from ldmtorch.voice._voice import Voice


def open_voice(path: StrPath, *, classes: Sequence[type[nn.Module] | str] = ()) -> Voice:
    """Load a voice file, or a run's voice with the classes that the run's own `config.yaml` names.

    Unlike `Voice.load`, this imports those classes' modules, as `fit` did: use it on runs that you trust.

    Args:
        path: the file or folder.
        classes: more classes of your own, or their paths, such as `"my_package.MyModel"`.
    """
    own = [cls for cls in classes if not isinstance(cls, str)]
    own += import_classes({"class_path": cls} for cls in classes if isinstance(cls, str))
    config = Path(path) / "config.yaml"
    system = read_config(config).get("model", {}) if config.is_file() else {}
    own += import_classes(system.get("init_args", {}).values())
    if str(system.get("class_path", "ldmtorch.")).startswith("ldmtorch."):
        return Voice.load(path, classes=own)
    # A System that only changes the loss leaves a voice that needs none of its code.
    with suppress(InputError):
        return Voice.load(path, classes=own)
    # If it cannot be imported from here, the error that names the missing model is the more useful one.
    with suppress(InputError):
        import_classes([system])
    return Voice.load(path, classes=[*own, *_defined_classes()])


def _defined_classes() -> list[type[nn.Module]]:
    """The module classes that this program has defined, newest first. An imported System's are among them."""
    found, waiting = [], list(nn.Module.__subclasses__())
    while waiting:
        found.append(cls := waiting.pop())
        waiting += cls.__subclasses__()
    return [cls for cls in found if cls.__module__.partition(".")[0] not in ("torch", "ldmtorch")]

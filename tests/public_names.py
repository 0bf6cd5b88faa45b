"""All that a program may depend on: names, signatures, the attributes of results, and flags."""

import inspect
from pathlib import Path

from starters import ONLY_STEADY, starter

import qbdcore as qc
from qbdcore.cli._main import _parser
from qbdcore.files._model_file import MODELS

RECORD = Path(__file__).with_suffix(".txt")


def described(name, thing):
    try:
        signature = inspect.signature(thing)
    except (TypeError, ValueError):
        return name
    parameters = [x.replace(annotation=x.empty) for x in signature.parameters.values()]
    return f"{name}{inspect.Signature([x for x in parameters if x.name != 'self'])}"


def members(name, thing):
    kind = thing if isinstance(thing, type) else type(thing)
    inherited = dir(Exception) if issubclass(kind, Exception) else ()
    names = [x for x in dir(thing) if not x.startswith("_") and x not in inherited]
    return f"{name}: {' '.join(described(x, getattr(kind, x, None)) for x in names)}"


def public_lines():
    lines = []
    for prefix, module in (("", qc), ("fit.", qc.fit), ("plot.", qc.plot)):
        for name in sorted(set(module.__all__) - ({"fit", "plot"} if module is qc else set())):
            thing = getattr(module, name)
            lines.append(described(prefix + name, thing))
            lines += [members(prefix + name, thing)] * isinstance(thing, type)
    for kind in MODELS:
        model = starter(kind)
        lines += [members(kind, model), members(f"{kind} solved", solution := model.solve())]
        for parts in ("classes", "queues"):
            lines += [members(f"{kind} {parts}", x) for x in getattr(solution, parts, ())[:1]]
        if hasattr(model, "transient") and kind not in ONLY_STEADY:
            lines.append(members(f"{kind} at a time", model.transient(0)))
    desk = qc.smallest(starter("queue"), "servers", "utilization < 1")
    lines += [members("sizing", desk), members("count", desk.solution.customers)]
    lines.append(members("accuracy", desk.solution.accuracy))
    for name, command in _parser()._subparsers._group_actions[0].choices.items():
        lines.append(f"qbdcore {name} {' '.join(sorted(command._option_string_actions))}")
    return [line.rstrip() for line in lines]


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in public_lines()), "utf-8")

"""Describes the installed code's public face, in a form that can be frozen and compared."""

import inspect

import typer


def parameters(function):
    """Each parameter as `name`, `name=`, `*name` or `**name`. A lone `*` ends the positional."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # An exception, which takes anything.
        return ["*args"]
    described = []
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and not any("*" in d for d in described):
            described.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        described.append(stars + name + ("" if parameter.default is parameter.empty else "="))
    return described


def members(cls):
    """A class's public methods, properties and annotated attributes."""
    annotated = {name for base in cls.__mro__ for name in inspect.get_annotations(base)}
    return {name for name in {*dir(cls), *annotated} if not name.startswith("_")}


def commands():
    """Every command's options, and its arguments in order. A `!` marks what is required."""
    from feedersafe_cli.main import app

    def walk(path, command):
        described = {"options": [], "arguments": []}
        for parameter in command.params:
            mark = "!" if parameter.required else ""
            if parameter.param_type_name == "argument":
                described["arguments"].append(parameter.name + mark)
            else:
                described["options"] += [
                    o + mark for o in parameter.opts + parameter.secondary_opts
                ]
        yield path, described
        if hasattr(command, "list_commands"):
            context = typer.Context(command)
            for name in command.list_commands(context):
                yield from walk(f"{path} {name}", command.get_command(context, name))

    return dict(walk("feedersafe", typer.main.get_command(app)))

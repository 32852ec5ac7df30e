"""Which settings a config states, so that `diff` can tell a new release's defaults from a change."""

from typing import Any

from capmodel.files.config.values import Section


def stated_keys(value: Any, key: str = "") -> list[str]:
    """Their dotted keys, as `diff` writes them."""
    if isinstance(value, tuple | list) and value and all(isinstance(each, Section) for each in value):
        value = value[0] if len(value) == 1 else dict(enumerate(value, 1))
    if isinstance(value, Section):
        aliases = {name: each.alias for name, each in type(value).model_fields.items()}
        value = {aliases.get(name) or name: each for name, each in value if name in value.model_fields_set}
    if not isinstance(value, dict):
        return [key]
    return [leaf for name, each in value.items() for leaf in stated_keys(each, f"{key}.{name}".lstrip("."))]


def has_key(config: Any, setting: str) -> bool:
    """Whether a config, as a run folder stores it, has this dotted key."""
    for part in setting.split("."):
        config = config[0] if isinstance(config, list) and len(config) == 1 else config
        if not isinstance(config, dict):
            return True
        if part not in config:
            return False
        config = config[part]
    return True

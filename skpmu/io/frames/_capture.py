"""The decoded blocks of a capture as pieces."""

from dataclasses import replace

import numpy as np

from skpmu.frame._channels import channel_name
from skpmu.io._meaning import STRUCTURE, numbered
from skpmu.io._report import mention
from skpmu.io.containers._header import Header
from skpmu.io.containers.c37118._decoder import Block
from skpmu.io.containers.c37118._files import stamps_of
from skpmu.io.dialects._layout import meanings_of
from skpmu.io.dialects._recognise import UNKNOWN
from skpmu.io.frames._context import Context, Portion
from skpmu.io.time._order import in_order


def pieces_of(streams: list[list[Block]], context: Context) -> list[Portion]:
    """Every device's channels side by side, as far as the user's map keeps them."""
    own = [dict.fromkeys(c for block in s for c in block.configuration.channels) for s in streams]
    keys = [(number, channel) for number, channels in enumerate(own) for channel in channels]
    sites = numbered((channel.role, channel.site) for _, channel in keys)
    if sites != [channel.site for _, channel in keys]:
        mention(context.report.assumptions, "Streams with the same names were numbered #2, #3, ...")
    stated = [replace(key[1], site=site) for key, site in zip(keys, sites, strict=True)]
    names = [channel_name(c.role, c.site) + f" [{c.unit}]" * bool(c.unit) for c in stated]
    header = Header(names, meanings=[*stated])
    mapped = meanings_of(header, UNKNOWN, context.options.columns, context.used_keys)
    kept = {key: m for key, m in zip(keys, mapped, strict=True) if m and m.role not in STRUCTURE}
    pieces = []
    for number, blocks in enumerate(streams):
        for configuration, ticks, values in blocks:
            stamps = stamps_of(ticks, configuration.rate)
            context.check_span(stamps, dated=True)
            grid = context.grid_for(stamps, configuration.rate, dated=True)
            channels = {j: kept.get((number, c)) for j, c in enumerate(configuration.channels)}
            columns = {j: channel for j, channel in channels.items() if channel}
            ticks = grid.frames(stamps).round().astype(np.int64)
            ticks, values, _ = in_order(ticks, values[:, [*columns]], context.report)
            pieces.append(Portion(ticks, values, list(columns.values())))
    context.note_zone(is_utc=True)
    return pieces

"""How what earlier releases stored becomes today's objects: one module for each room.

`skpmu._released` loads these modules only when an old pickle is opened. A module may hold

- ``MOVED``: for each module that is gone, where its classes now live, both below skpmu;
- ``GONE``: modules whose classes no longer exist. Their objects open as `Stored`;
- ``migrate(thing, state)``: today's state for an object of the room, from that of an older format.
"""

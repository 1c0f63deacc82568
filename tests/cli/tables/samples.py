"""A model, and columns from which the tests put tables together."""

DECAY = '[equations]\nx = "-k*x"\n[parameters]\nk = 1\n[time]\nunit = "h"\n'
DAYS = ("2024-03-13", "2024-03-13", "2024-03-14", "2024-03-15")
CLOCKS = ("08:00", "14:30", "15:00", "20:00")
JOINED = [0, 6.5, 31, 60]
FALLING = (9, 7, 4, 3)


def table(header, *columns):
    return header + "".join("\n" + ",".join(map(str, row)) for row in zip(*columns, strict=True))

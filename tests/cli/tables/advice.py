"""Following the options that a refusal suggests, as a user would."""

import re
import shlex

from koopjax._cli.messages import Mistake

SWITCHES = "--one-run|--keep-codes"
OPTION = rf"""(?:{SWITCHES}|--[a-z-]+ (?:'[^']*'|"[^"]*"|[^\s,]*[^\s,.](?:,\d[-\d]*)*))"""
OPTIONS = rf"{OPTION}(?: {OPTION})*"
SUGGESTION = re.compile(
    rf"(?:[Pp]ass|as in|with|or) ({OPTIONS})((?: in place of {OPTION})*)|leave out (--[a-z-]+)"
)
LONGEST_DIALOGUE = 4


def suggestions(message, flags=()):
    """The whole list of flags for each suggestion in a message, in order."""
    for added, replaced, dropped in SUGGESTION.findall(str(message)):
        kept = list(flags)
        for option in re.findall(OPTION, replaced):
            at = kept.index(shlex.split(option)[1])
            del kept[at - 1 : at + 1]
        if dropped:
            del kept[kept.index(dropped) : kept.index(dropped) + 2]
        yield [*kept, *shlex.split(added)]


def follow(read, flags, refusal, before=()):
    """Each suggestion must get the table read, at once or by the suggestions that follow it."""
    assert not re.search(r"--[a-z-]+ '?(\w+=)?(HEADING|NAME|STATE)", refusal), refusal
    assert not re.search(rf"[Pp]ass (?!{SWITCHES})--[a-z-]+[.,]", refusal), refusal
    assert refusal not in before and len(before) < LONGEST_DIALOGUE, [*before, refusal]
    tries = list(suggestions(refusal, flags))
    assert tries or not before, f"a dead end: {[*before, refusal]}"
    for each in tries:
        try:
            read(each)
        except Mistake as error:
            follow(read, each, str(error), (*before, refusal))

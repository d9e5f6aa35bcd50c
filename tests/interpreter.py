"""Switch Triton's interpreter on for this process alone, and spare it some repeated work."""

import dataclasses
import os


def start():
    """Triton reads its switch as it is imported. The switch is then removed, so that no subprocess inherits it."""
    os.environ["TRITON_INTERPRET"] = "1"
    import triton

    triton.knobs.runtime.interpret = True
    del os.environ["TRITON_INTERPRET"]
    _patch_once_for_each_launch()
    _skip_unread_overflow_checks()


def _skip_unread_overflow_checks():
    """The interpreter repeats each integer sum in 64 bits, and then drops the assertion unless it is debugging."""
    from triton.runtime.interpreter import interpreter_builder as builder

    builder.options = dataclasses.replace(builder.options, sanitize_overflow=builder.options.debug)


def _patch_once_for_each_launch():
    """The interpreter patches the language again at every call of a helper, which is about half of its time."""
    from triton.runtime import interpreter

    patch, launch, patched = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    def patch_once(function):
        if function.__module__ not in patched:
            patched.add(function.__module__)
            return patch(function)

    def launch_afresh(self, *args, **kwargs):
        patched.clear()
        return launch(self, *args, **kwargs)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = patch_once, launch_afresh

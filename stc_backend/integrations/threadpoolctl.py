"""Shows stc's thread pool to threadpoolctl, so that `threadpool_limits` limits it."""

from .. import __version__, settings


def register() -> None:
    """Do nothing where threadpoolctl is missing, or too old to take a controller."""
    try:
        from threadpoolctl import LibController, register
    except ImportError:
        return

    class StcController(LibController):
        user_api = internal_api = "stc"
        filename_prefixes = ("_stc_native",)
        check_symbols = ("stc_execute",)

        def get_num_threads(self) -> int:
            return settings.get_num_threads()

        def set_num_threads(self, num_threads: int) -> None:
            # BLAS libraries accept 0 and -1 here, so a limit meant for them must not raise.
            if num_threads > 0:
                settings.set_num_threads(num_threads)

        def get_version(self) -> str:
            return __version__

    register(StcController)

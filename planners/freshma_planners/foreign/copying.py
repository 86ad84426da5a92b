"""Copy a user's wrappers and policies, so that running the copies leaves the originals as they were."""

from freshma_env.wrapping import WrapperCopier, library_name, wrappers_of_copy

__all__ = ["WrapperCopier", "library_name", "wrappers_of_copy"]

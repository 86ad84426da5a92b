"""The one owner of compiled code: how it is made, and how it is cached."""

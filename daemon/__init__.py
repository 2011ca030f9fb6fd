"""The period loop and the state that events build. It knows the outside only through `ports`."""

"""The building blocks: public wrappers that check their arguments and call one kernel."""

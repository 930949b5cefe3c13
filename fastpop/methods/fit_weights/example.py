"""The survey and census tables of synthesis, to be weighted and not copied."""

from fastpop.examples import Example, Region
from fastpop.methods.synthesize import example as synthesis


def example(region: Region) -> Example:
    project = synthesis.PROJECT.replace('"synthesize"', '"fit_weights"')
    return Example({"project.toml": project}, synthesis.example(region).tables)

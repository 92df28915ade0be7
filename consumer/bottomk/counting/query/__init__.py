"""The question layer: answers from stored cells, in a state topic, a saved file or memory.

A question is a value of `questions`, and `answers.answer` turns it into records. The command line,
the server and Python only translate. Only `cells` touches the store.

It may import all of `counting` but `stages`.
"""

"""A former name, until the studies have left it."""

from tlqg_pyomo.controller.foreground import Foreground

TaskReplanner = Foreground

"""Formulas as trees and as text."""

"""Why a trace satisfies or violates a formula."""

"""The table that members add up in each round: a row for each quantity, and a column for each slot."""

from wattmesh_protocol.retail_terms import RetailTerms

DEMAND, SURPLUS, GENERATION, MEMBERS = range(4)
# The paper's loop picks among states by what each side pays, so it needs three more.
END_USER_DEMAND, IMPORT_PRICE, EXPORT_PRICE = range(4, 7)


def sum_rows(terms: RetailTerms) -> int:
    return (EXPORT_PRICE if terms.loop == "paper" else MEMBERS) + 1

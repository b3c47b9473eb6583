"""What `invoice` prints for the treasurer."""

from collections import Counter
from collections.abc import Iterator

from wattmesh._billing.documents import BOUGHT, FEES, INCOME, MEMBERSHIP, PAYOUT, ROUNDING, SOLD, Bill
from wattmesh._billing.issuing import Outcome
from wattmesh_protocol.units import cents_text


def outcome_lines(outcome: Outcome, *, is_preview: bool) -> Iterator[str]:

    if outcome.earlier:
        earlier = _counted(len(outcome.earlier), "document")
        yield f"Issued before, and unchanged: {earlier}. Corrections go on the next month's."
    if outcome.earlier_bank_files:
        yield f"As before: {', '.join(outcome.earlier_bank_files)}. Send each file to the bank only once."
    if not (bills := outcome.bills):
        yield "Nothing new is issued."
        return
    kinds, currency = Counter(own.kind for bill in bills for own in bill.documents), bills[0].currency
    first, last = bills[0].documents[0].number, bills[-1].documents[-1].number
    numbers = f"number {first}. It is" if first == last else f"numbers {first} to {last}. They are"
    yield (
        f"{'To be issued' if is_preview else 'Issued'}: {_counted(kinds['invoice'], 'invoice')} and "
        f"{_counted(kinds['credit'], 'credit note')}, with the {numbers} due on {bills[0].due}."
    )
    ways = (
        ("debits", "Debited from", [bill for bill in bills if bill.mandate]),
        ("", "To be transferred by", [bill for bill in bills if bill.balance > 0 and not bill.mandate]),
        ("credits", "Paid to", [bill for bill in bills if bill.balance < 0]),
    )
    for kind, verb, own in ways:
        file = f", in {outcome.bank_files[kind]}" if kind in outcome.bank_files else ""
        amount = cents_text(abs(sum(bill.balance for bill in own)))
        yield from [f"{verb} {_counted(len(own), 'member')}: {amount} {currency}{file}."] * bool(own)
    kept = ", ".join(f"{cents_text(amount)} {what}" for what, amount in _left_over(bills).items() if amount)
    yield from [f"That leaves the community with {kept}."] * bool(kept)


def _left_over(bills: list[Bill]) -> Counter[str]:

    traded = "from the energy between members"
    names = {BOUGHT: traded, SOLD: traded, FEES: "in network fees", MEMBERSHIP: "in membership fees"}
    names |= {ROUNDING: traded} | dict.fromkeys((INCOME, PAYOUT), "of the plants' income")
    left = Counter[str]()
    for document in (own for bill in bills for own in bill.documents):
        sign = 1 if document.kind == "invoice" else -1
        left["in VAT"] += sign * document.vat
        for item in document.items:
            left[names.get(item.what, "for the utility")] += sign * item.cents
    return left


def refusals(refused: dict[str, str]) -> Iterator[str]:
    members: dict[str, list[str]] = {}
    for name, reason in refused.items():
        members.setdefault(reason, []).append(name)
    yield from (f"Not billed: {', '.join(names)}. {reason}" for reason, names in members.items())
    if refused:
        yield (
            "When that is mended, fetch the ledgers or simulate again, and invoice that folder. "
            "Nobody is billed twice."
        )


def _counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"

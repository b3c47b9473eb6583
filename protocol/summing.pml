/* The closing rule of a sum, as in node/wattmesh_node/ledger/sums.py. `make test-model` checks it.
 * Three members, and three sums in turn. After the day's first comes a retry, the first sum of a partition's
 * other side, or a change, and then another change. Any members may miss a sum or drop out of it, its convener
 * may never decide, and an outcome may reach a member at any time or never. One member may be restored, and learn
 * that it is in a total without getting its orders back.
 * -DVARIANT=NO_LAPSE picks a broken rule. */
mtype = { RULE, NO_LAPSE, RETRY_STANDS, JOINS_IN_DOUBT, CHANGES_IN_DOUBT, KEEPS_OWN_CHANGE, ADDS_AGAIN }
#ifndef VARIANT
#define VARIANT RULE
#endif
#ifndef REACH    /* a state to look for, to show that the checks are not vacuous */
#define REACH false
#endif

#define MEMBERS 3
#define SUMS 3
#define NONE SUMS
#define BIT(n) (1 << (n))
#define HAS(set, n) (((set) >> (n)) & 1)
#define SIZE(set) (HAS(set, 0) + HAS(set, 1) + HAS(set, 2))

/* Sets of members, and of sums, are bits. A member's orders in sum s are worth s + 1. */
byte offered[SUMS], counted[SUMS];    /* nobody is counted in a sum that has failed */
byte chain[SUMS + 1];                 /* the sums that a total holds, itself too */
byte total[(SUMS + 1) * MEMBERS];     /* each member's part of it, which only the model can see */
byte called, decided, heard[MEMBERS];
bit is_retry;                         /* sum 1 counts unless sum 0 has totals */
bit lost;                             /* member 0 lacks its orders. The audit books its share for it */
bit due, closed[MEMBERS];
bit sold_once = 1, exact = 1, closes = 1, mirrors = 1, unreached = 1;

/* Worked out anew after each move. */
byte newest[MEMBERS] = NONE, booked[MEMBERS];
byte m, k, s;

#define FIRST(s) (HAS(chain[s], 0) -> 0 : 1)
#define IN_DOUBT(m, s) (HAS(offered[s], m) && !HAS(heard[m], s))
#define IS_IN(m, s) (HAS(heard[m], s) && HAS(counted[s], m))
#define UNLESS(s) (is_retry && FIRST(s) == 1)
#define VOID(m, s) (UNLESS(s) && HAS(heard[m], 0) && counted[0] && VARIANT != RETRY_STANDS)
#define REPLACES(s, t) (FIRST(s) == FIRST(t) && SIZE(chain[s]) * SUMS + s > SIZE(chain[t]) * SUMS + t)
#define DOUBTS(m) (IN_DOUBT(m, 0) || IN_DOUBT(m, 1))

/* Whether member m's part in sum t keeps it out of sum s. */
#define IS_OPEN(m, s, t) ((IS_IN(m, t) || (IN_DOUBT(m, t) && VARIANT != JOINS_IN_DOUBT)) && \
                          !(t == 0 && UNLESS(s)) && !VOID(m, t))
#define IS_UNSURE(m, s, t) (IN_DOUBT(m, t) && HAS(chain[s], t) && VARIANT != CHANGES_IN_DOUBT)
#define BARS(m, s, t) (t < s && IS_OPEN(m, s, t) && (IS_UNSURE(m, s, t) || FIRST(t) != FIRST(s)))
#define IS_LOST(m) (lost && m == 0)
#define MAY_JOIN(m, s) ((!IS_LOST(m) || VARIANT == ADDS_AGAIN) && \
                        (!UNLESS(s) || HAS(offered[0], m)) && !VOID(m, s) && \
                        SIZE(chain[s]) > SIZE(chain[newest[m]]) && \
                        !BARS(m, s, 0) && !BARS(m, s, 1))
#define HOLDS(m, s, t) (HAS(chain[s], t) && IS_IN(m, t))
/* What it takes its own part of sum s to be, from the sums before t. */
#define OWN(m, s, t) (t > 2 && HOLDS(m, s, 2) -> 3 : (t > 1 && HOLDS(m, s, 1) -> 2 : (t > 0 && HOLDS(m, s, 0))))

/* By way of a variable, so that Spin names what failed. */
#define check(property, holds) property = (holds); assert(property)

/* At first all members are alike, so those in sum 0 can be the first. */
inline join(n) {
    if
    :: MAY_JOIN(n, called) && (called > 0 || n == 0 || (offered[0] << 1 & BIT(n))) ->
        offered[called] = offered[called] | BIT(n);
        if
        :: called > 0 || n == 0 || (counted[0] << 1 & BIT(n)) -> counted[called] = counted[called] | BIT(n);
           total[called * MEMBERS + n] = total[called * MEMBERS + n] + called + 1 -
                                         (IS_LOST(n) -> 0 : OWN(n, called, called))
        :: skip    /* it drops out */
        fi
    :: skip
    fi
}

/* The outcome is fixed here, and is signed later or never. */
inline call(base) {
    chain[called] = chain[base] | BIT(called);
    d_step { for (k : 0 .. MEMBERS - 1) { total[called * MEMBERS + k] = total[base * MEMBERS + k] } }
    join(0); join(1); join(2);
    called++
}

inline hear(n, t) { heard[n] = heard[n] | BIT(t) }
#define IS_NEWS(n, t) (HAS(decided, t) && !HAS(heard[n], t) && \
                       (HAS(offered[t], n) || (counted[t] && newest[n] != NONE && REPLACES(t, newest[n]))))
#define HAS_NEWS(n) (IS_NEWS(n, 0) || IS_NEWS(n, 1) || IS_NEWS(n, 2))

inline member(n) {
    if
    :: IS_NEWS(n, 0) -> hear(n, 0)
    :: IS_NEWS(n, 1) -> hear(n, 1)
    :: IS_NEWS(n, 2) -> hear(n, 2)
    :: (called == 1 || (called == 2 && due)) && newest[n] != NONE -> call(newest[n])
    fi
}

inline sign(t) { decided = decided | BIT(t) }
#define IS_UNSIGNED(t) (called > t && !HAS(decided, t))
#define IS_LIVE(s) (HAS(decided, s) && !(UNLESS(s) && HAS(decided, 0) && counted[0] && VARIANT != RETRY_STANDS))
#define IS_UNSURE_OF(m, s) (IS_UNSURE(m, s, 0) || IS_UNSURE(m, s, 1) || IS_UNSURE(m, s, 2))

active proctype street() {
    end: do
    :: atomic {
        if
        :: called == 0 -> call(NONE)
        :: called == 1 -> if :: is_retry = 1 :: skip fi; call(NONE)
        :: IS_UNSIGNED(0) -> sign(0)
        :: IS_UNSIGNED(1) -> sign(1)
        :: IS_UNSIGNED(2) -> sign(2)
        :: !lost && called < SUMS && newest[0] != NONE -> lost = 1
        :: member(0) :: member(1) :: member(2)
        :: called == 2 && !due -> due = 1;    /* the sixth night. What is in doubt lapses, and may still be heard of */
            d_step { for (m : 0 .. MEMBERS - 1) { closed[m] = !DOUBTS(m) || VARIANT != NO_LAPSE } }
        fi;
        d_step {
            for (m : 0 .. MEMBERS - 1) {
                newest[m] = NONE;
                for (s : 0 .. SUMS - 1) {
                    newest[m] = (newest[m] == NONE && IS_IN(m, s) && !VOID(m, s) -> s : newest[m])
                }
                for (s : 0 .. SUMS - 1) {
                    if
                    :: newest[m] != NONE && HAS(heard[m], s) && counted[s] && REPLACES(s, newest[m]) &&
                       (VARIANT != KEEPS_OWN_CHANGE || SIZE(chain[s]) > SIZE(chain[newest[m]])) -> newest[m] = s
                    :: else
                    fi
                }
                booked[m] = OWN(m, newest[m], SUMS);
                /* A member books by the orders that the total holds, or else has its energy reserved. */
                check(exact, booked[m] == total[newest[m] * MEMBERS + m] || IS_UNSURE_OF(m, newest[m]));
                check(closes, !due || closed[m])
            }
            check(sold_once, !(IS_LIVE(0) && IS_LIVE(1) && FIRST(1) == 1 && (counted[0] & counted[1])));
            /* Once all news has come, all who are in a total book by it. */
            for (m : 0 .. MEMBERS - 1) {
                for (k : 0 .. MEMBERS - 1) {
                    check(mirrors, HAS_NEWS(0) || HAS_NEWS(1) || HAS_NEWS(2) ||
                                   !total[newest[m] * MEMBERS + k] || newest[k] == newest[m])
                }
            }
            check(unreached, !(REACH))
        }
    }
    od
}

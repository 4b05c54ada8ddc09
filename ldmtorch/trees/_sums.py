"""For every question at once, the sum of the statistics of a node's contexts that answer yes.

A node's answers are bit sets, `masks[question, word]`, over its rows. A question's sum starts from whichever
is nearest of nothing, everything and the sums of the questions just before it, and takes in only the rows
that differ. So a question that few or most rows answer costs little, and a ladder of thresholds is one
running sum.
"""

import numpy as np

from ldmtorch._backend.numba.jit import kernel

_LOOK_BACK = 12
# A tile of rows by statistics stays in the level-2 cache while all the questions pass over it.
_TILE_WORDS = 6
_TILE_WIDTH = 192
_ONE = np.uint64(1)


@kernel
def _popcount(x: np.uint64) -> np.int64:
    # LLVM turns this idiom into the processor's own instruction.
    x = x - ((x >> _ONE) & np.uint64(0x5555555555555555))
    x = (x & np.uint64(0x3333333333333333)) + ((x >> np.uint64(2)) & np.uint64(0x3333333333333333))
    x = (x + (x >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((x * np.uint64(0x0101010101010101)) >> np.uint64(56))


@kernel
def pack_answers(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Bit sets of `table[rows, columns]`: uint64 [columns + 1, words]. The last has a bit for every row."""
    masks = np.zeros((len(columns) + 1, (len(rows) + 63) // 64), np.uint64)
    octets = np.empty(table.shape[1], np.uint8)
    for start in range(0, len(rows), 8):
        octets[:] = 0
        count = min(8, len(rows) - start)
        for bit in range(count):
            answers, value = table[rows[start + bit]], np.uint8(1 << bit)
            for q in range(len(octets)):
                octets[q] |= answers[q] * value
        word, shift = start // 64, np.uint64(start % 64)
        for q in range(len(columns)):
            masks[q, word] |= np.uint64(octets[columns[q]]) << shift
        masks[-1, word] |= np.uint64((1 << count) - 1) << shift
    return masks


@kernel
def distinct_splits(masks: np.ndarray, min_rows: int) -> np.ndarray:
    """Questions that leave `min_rows` on both sides; of those that part the rows alike, only the first."""
    everything = masks[-1]
    num_rows = 0
    for word in everything:
        num_rows += _popcount(word)
    kept = np.empty(len(masks) - 1, np.int64)
    num_kept = 0
    capacity = 4 * len(masks)
    seen = np.full(capacity, -1)
    for q in range(len(masks) - 1):
        flip = masks[q, 0] & _ONE
        count, key = 0, np.uint64(0)
        for w in range(len(everything)):
            side = masks[q, w] ^ (everything[w] * flip)
            count += _popcount(side)
            key = (key ^ (key >> np.uint64(29)) ^ side) * np.uint64(0x9E3779B97F4A7C15)
        if min(count, num_rows - count) < min_rows:
            continue
        slot = np.int64(key >> np.uint64(33)) % capacity
        while seen[slot] >= 0:
            other, w = masks[seen[slot]], 0
            opposite = flip ^ (other[0] & _ONE)
            while w < len(everything) and masks[q, w] ^ other[w] == everything[w] * opposite:
                w += 1
            if w == len(everything):
                break
            slot = (slot + 1) % capacity
        if seen[slot] < 0:
            seen[slot] = kept[num_kept] = q
            num_kept += 1
    return kept[:num_kept]


@kernel
def _nearest(masks: np.ndarray) -> np.ndarray:
    """For each question, the row of `masks` to start from, or -1 to start from nothing."""
    last = len(masks) - 1
    bases = np.full(len(masks), -1)
    for q in range(last):
        least = 0
        for w in range(masks.shape[1]):
            least += _popcount(masks[q, w])
        for candidate in range(max(q - _LOOK_BACK, 0), q + 1):
            base = last if candidate == q else candidate
            distance = 1
            for w in range(masks.shape[1]):
                distance += _popcount(masks[q, w] ^ masks[base, w])
            if distance < least:
                least, bases[q] = distance, base
    return bases


@kernel
def sum_by_question(values: np.ndarray, rows: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Sum `values[rows]` over each of the bit sets `masks`: float64 [len(masks), statistics]."""
    width = values.shape[1]
    bases = _nearest(masks)
    sums = np.zeros((len(masks), width))
    # List 2q holds the rows that question q adds to its base, and list 2q + 1 those it takes away.
    members = np.empty(len(masks) * min(64 * _TILE_WORDS, len(rows)), np.int32)
    ends = np.zeros(2 * len(masks) + 1, np.int64)
    for first_word in range(0, masks.shape[1], _TILE_WORDS):
        end = 0
        for index in range(2 * len(masks)):
            q = index // 2
            for w in range(first_word, min(first_word + _TILE_WORDS, masks.shape[1])):
                base = masks[bases[q], w] if bases[q] >= 0 else np.uint64(0)
                bits = base & ~masks[q, w] if index % 2 else masks[q, w] & ~base
                while bits:
                    members[end] = rows[64 * w + _popcount(~bits & (bits - _ONE))]
                    bits &= bits - _ONE
                    end += 1
            ends[index + 1] = end
        for low in range(0, width, _TILE_WIDTH):
            # Unsigned indices spare the test for negative ones, which would keep the loops from vectorising.
            start, stop = np.uint64(low), np.uint64(min(low + _TILE_WIDTH, width))
            for index in range(2 * len(masks)):
                q, sign = index // 2, 1.0 - 2.0 * (index % 2)
                i, end = ends[index], ends[index + 1]
                while i + 4 <= end:
                    a, b, c, d = members[i], members[i + 1], members[i + 2], members[i + 3]
                    for f in range(start, stop):
                        sums[q, f] += sign * ((values[a, f] + values[b, f]) + (values[c, f] + values[d, f]))
                    i += 4
                for rest in range(i, end):
                    a = members[rest]
                    for f in range(start, stop):
                        sums[q, f] += sign * values[a, f]
    for q in range(len(masks) - 1):
        if bases[q] >= 0:
            own, inherited = sums[q], sums[bases[q]]
            for f in range(width):
                own[f] += inherited[f]
    return sums


@kernel
def subtract_rows(sums: np.ndarray, slots: np.ndarray, part: np.ndarray, part_slots: np.ndarray) -> None:
    """`sums[slots] -= part[part_slots]`, with no temporary arrays."""
    for index in range(len(slots)):
        target, source = sums[slots[index]], part[part_slots[index]]
        for f in range(len(target)):
            target[f] -= source[f]

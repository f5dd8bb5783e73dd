/* Interval arithmetic on a tape (Moore 1966), and the tests for where its operations may jump, bend or be steep.
   A result holds every value that is defined, up to round-off. expressions/enclosure.py writes the tape. */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

#define PI 3.14159265358979323846

/* A root or a quotient bends where its argument varies by this factor, as it does near its zero. */
#define MOST_RATIO 8.0
/* The widest arguments over which the samples follow an exponential, and a wave or a ramp. */
#define MOST_GROWTH 8.0
#define MOST_PHASE 4.0
/* The greatest `steepness` that the samples follow. A bell whose exponent falls by MOST_GROWTH has 32. */
#define MOST_STEEPNESS 48.0

enum { JUMP = 1, BEND = 2, STEEP = 4 };

#define OPERATIONS(X)                                                                                               \
    X(constant) X(coordinate) X(centre) X(reach) X(intersect) X(add) X(multiply) X(divide) X(power) X(general_power) \
    X(sqrt) X(exp) X(log) X(sin) X(cos) X(tan) X(asin) X(acos) X(atan) X(atan2) X(sinh) X(cosh) X(tanh) X(erf)       \
    X(abs) X(min) X(max) X(less) X(at_most) X(equal) X(choose)
#define AS_CODE(name) op_##name,
#define AS_NAME(name) #name,
typedef enum { OPERATIONS(AS_CODE) OPERATION_COUNT } Operation;
static const char *const NAMES[] = {OPERATIONS(AS_NAME)};

typedef struct {
    double low, high;
} Interval;

static const Interval EVERYTHING = {-INFINITY, INFINITY};

/* Unlike fmin and fmax, these keep a NaN. */
static inline double least(double a, double b) { return a < b || a != a ? a : b; }
static inline double most(double a, double b) { return a > b || a != a ? a : b; }

static inline Interval hull(double a, double b) { return (Interval){least(a, b), most(a, b)}; }
static inline Interval hull_of_four(double a, double b, double c, double d) {
    return (Interval){least(least(least(a, b), c), d), most(most(most(a, b), c), d)};
}
static inline double width(Interval a) { return a.high - a.low; }
static inline Interval magnitude(Interval a) { return (Interval){most(most(a.low, -a.high), 0), most(-a.low, a.high)}; }
static inline bool holds_zero(Interval a) { return a.low <= 0 && a.high >= 0; }

/* An infinite end stands for large finite values, and zero times those is zero. */
static inline double product(double a, double b) { return isnan(a * b) ? 0 : a * b; }

static inline Interval multiply(Interval a, Interval b) {
    return hull_of_four(product(a.low, b.low), product(a.low, b.high), product(a.high, b.low), product(a.high, b.high));
}

static Interval reciprocal(Interval a) {
    if (a.low < 0 && a.high > 0) return EVERYTHING;
    return (Interval){a.high == 0 ? -INFINITY : 1 / a.high, a.low == 0 ? INFINITY : 1 / a.low};
}

static double whole_power(double base, int exponent) {
    double half = exponent < 4 ? base : whole_power(base, exponent / 2);
    return exponent % 2 ? half * half * base : half * half;
}

static Interval power(Interval a, double exponent) {
    if (exponent < 0) return reciprocal(power(a, -exponent));
    if (exponent >= 2 && exponent <= 16 && exponent == (int)exponent) {
        if ((int)exponent % 2 == 0) a = magnitude(a);
        return (Interval){whole_power(a.low, (int)exponent), whole_power(a.high, (int)exponent)};
    }
    if (exponent != floor(exponent)) a.low = most(a.low, 0);
    else if (exponent / 2 == floor(exponent / 2)) a = magnitude(a);
    return (Interval){pow(a.low, exponent), pow(a.high, exponent)};
}

static Interval general_power(Interval a, Interval b) {
    Interval m = magnitude(a);
    Interval size = hull_of_four(pow(m.low, b.low), pow(m.low, b.high), pow(m.high, b.low), pow(m.high, b.high));
    /* A negative base has powers, of either sign, only at whole exponents. */
    if (a.low < 0 && ceil(b.low) <= b.high) size.low = -size.high;
    return size;
}

static inline Interval monotone(double (*f)(double), Interval a, double start, double end) {
    return hull(f(most(a.low, start)), f(least(a.high, end)));
}

/* Whether the interval holds the point or one of its periodic images. */
static inline bool holds(Interval a, double point, double period) {
    return ceil((a.low - point) / period) <= floor((a.high - point) / period);
}

static inline Interval wave(double (*f)(double), Interval a, double crest) {
    Interval ends = hull(f(a.low), f(a.high));
    return (Interval){holds(a, crest + PI, 2 * PI) ? -1 : ends.low, holds(a, crest, 2 * PI) ? 1 : ends.high};
}

static Interval angle(Interval y, Interval x) {
    /* The sign of a zero says on which side of the cut it lies. */
    if (!signbit(y.low) != !signbit(y.high) && x.low < 0) return (Interval){-PI, PI};
    return hull_of_four(atan2(y.low, x.low), atan2(y.low, x.high), atan2(y.high, x.low), atan2(y.high, x.high));
}

static Interval choose(Interval condition, Interval then, Interval otherwise) {
    if (condition.low > 0 || condition.high < 0) return then;
    if (condition.low == 0 && condition.high == 0) return otherwise;
    return (Interval){least(then.low, otherwise.low), most(then.high, otherwise.high)};
}

static inline Interval range_of(Operation operation, double number, Interval a, Interval b, Interval c,
                                const double *lower, const double *upper) {
    switch (operation) {
    case op_constant: return (Interval){number, number};
    case op_coordinate: return (Interval){lower[(int)number], upper[(int)number]};
    case op_centre: {
        double middle = (lower[(int)number] + upper[(int)number]) / 2;
        return (Interval){middle, middle};
    }
    case op_reach: {
        double reach = magnitude(a).high * (upper[(int)number] - lower[(int)number]) / 2;
        return (Interval){-reach, reach};
    }
    case op_intersect: return (Interval){most(a.low, b.low), least(a.high, b.high)};
    case op_add: return (Interval){a.low + b.low, a.high + b.high};
    case op_multiply: return multiply(a, b);
    case op_divide: return multiply(a, reciprocal(b));
    case op_power: return power(a, number);
    case op_general_power: return general_power(a, b);
    case op_sqrt: return monotone(sqrt, a, 0, INFINITY);
    case op_log: return monotone(log, a, 0, INFINITY);
    case op_asin: return monotone(asin, a, -1, 1);
    case op_acos: return monotone(acos, a, -1, 1);
    case op_exp: return hull(exp(a.low), exp(a.high));
    case op_atan: return hull(atan(a.low), atan(a.high));
    case op_sinh: return hull(sinh(a.low), sinh(a.high));
    case op_tanh: return hull(tanh(a.low), tanh(a.high));
    case op_erf: return hull(erf(a.low), erf(a.high));
    case op_cosh: return monotone(cosh, magnitude(a), 0, INFINITY);
    case op_sin: return wave(sin, a, PI / 2);
    case op_cos: return wave(cos, a, 0);
    case op_tan: return holds(a, PI / 2, PI) ? EVERYTHING : hull(tan(a.low), tan(a.high));
    case op_atan2: return angle(a, b);
    case op_abs: return magnitude(a);
    case op_min: return (Interval){least(a.low, b.low), least(a.high, b.high)};
    case op_max: return (Interval){most(a.low, b.low), most(a.high, b.high)};
    case op_less: return (Interval){a.high < b.low, a.low < b.high};
    case op_at_most: return (Interval){a.high <= b.low, a.low <= b.high};
    case op_equal: return (Interval){a.low == b.high && a.high == b.low, a.low <= b.high && b.low <= a.high};
    case op_choose: return choose(a, b, c);
    default: return EVERYTHING;
    }
}

static inline bool may_jump(Operation operation, double number, Interval a, Interval b, Interval result) {
    switch (operation) {
    case op_less: case op_at_most: case op_equal: return result.low != result.high;
    case op_choose: return holds_zero(a) && a.low != a.high;
    case op_tan: return isinf(result.high);
    case op_atan2: return width(result) >= 1;
    /* A quotient such as x / abs(x) jumps where its divisor vanishes. */
    case op_divide: return holds_zero(b);
    case op_power: return number < 0 && holds_zero(a);
    default: return false;
    }
}

static inline bool nears_zero(Interval a) { return magnitude(a).low * MOST_RATIO < magnitude(a).high; }

static inline bool may_bend(Operation operation, double number, Interval a, Interval b) {
    switch (operation) {
    case op_abs: return a.low < 0 && a.high > 0;
    case op_min: case op_max: return a.low < b.high && b.low < a.high;
    case op_asin: case op_acos:
        return nears_zero((Interval){1 - a.high, 1 - a.low}) || nears_zero((Interval){1 + a.low, 1 + a.high});
    case op_sqrt: case op_log: case op_general_power: return nears_zero(a);
    case op_power: return (number < 0 || number != floor(number) || isinf(number)) && nears_zero(a);
    case op_divide: return nears_zero(b);
    default: return false;
    }
}

static inline bool has_wide_argument(Operation operation, bool is_mild, Interval a, Interval b, Interval result) {
    switch (operation) {
    case op_exp: case op_sinh: case op_cosh: return width(a) > MOST_GROWTH;
    case op_sin: case op_cos: case op_tanh: case op_erf: return width(a) > MOST_PHASE;
    case op_atan: return width(a) > MOST_PHASE * (1 + magnitude(a).low);
    case op_tan: return width(result) > MOST_PHASE * (1 + magnitude(result).low);
    case op_atan2: return width(a) + width(b) > MOST_RATIO * (magnitude(a).low + magnitude(b).low);
    case op_power: case op_general_power:
        return !is_mild && magnitude(result).high > exp(MOST_GROWTH) * magnitude(result).low;
    default: return false;
    }
}

/* How much an operation can vary, by the chain rule, if its operands vary by da and db within their ranges. */
static inline double variation(Operation operation, double number, Interval a, Interval b, Interval result, double da,
                               double db) {
    Interval A = magnitude(a), B = magnitude(b), R = magnitude(result);
    switch (operation) {
    case op_multiply: return B.high * da + A.high * db;
    case op_divide: return (da + R.high * db) / B.low;
    case op_power: return fabs(number) * (number > 1 ? R.high / A.high : (number > 0 ? R.low : R.high) / A.low) * da;
    case op_general_power: return R.high * (B.high / A.low * da + most(fabs(log(A.low)), fabs(log(A.high))) * db);
    case op_sqrt: return da / (2 * R.low);
    case op_exp: return R.high * da;
    case op_log: return da / A.low;
    case op_sin: case op_cos: return sqrt(1 - R.low * R.low) * da;
    case op_tan: return (1 + R.high * R.high) * da;
    case op_asin: case op_acos: return da / sqrt(1 - A.high * A.high);
    case op_atan: return da / (1 + A.low * A.low);
    case op_atan2: {
        double radius = sqrt(A.low * A.low + B.low * B.low);
        return (least(B.high / radius, 1) * da + least(A.high / radius, 1) * db) / radius;
    }
    case op_sinh: return sqrt(1 + R.high * R.high) * da;
    case op_cosh: return sinh(A.high) * da;
    case op_tanh: return (1 - R.low * R.low) * da;
    case op_erf: return 2 / sqrt(PI) * exp(-A.low * A.low) * da;
    default: return 0;
    }
}

/* A term's steepness in a box bounds its slope times the box's size over the width of its range, so a feature that is
   1 / n of the box wide needs about n. It multiplies along a nest of operations, each of which may be mild.
   A term is never less steep than an operand, so a feature counts however low it is in a sum. */
static inline double steepness(Operation operation, const Step *step, const Interval *ranges, const double *earlier,
                               Interval result) {
    if (operation <= op_centre || (operation >= op_less && operation <= op_equal) || !(width(result) > 0)) return 1;
    const int64_t *k = step->operands;
    double inherited = most(most(earlier[k[0]], earlier[k[1]]), earlier[k[2]]);
    if (operation == op_add) return inherited;
    Interval a = ranges[k[0]], b = ranges[k[1]];
    double varies = variation(operation, step->number, a, b, result, earlier[k[0]] * width(a), earlier[k[1]] * width(b));
    double own = varies / (width(result) + 1e-14 * magnitude(result).high);
    return isfinite(own) && own > inherited ? own : inherited;
}

/* Replaces by OPERATION_COUNT the operations that no jump depends on. In a long formula those are most. */
static void keep_jumps(const Step *steps, int64_t step_count, Operation *operations, bool *is_needed) {
    for (int64_t s = step_count - 1; s >= 0; s--) {
        const Interval unknown = {-1, 1};
        is_needed[s] |= steps[s].is_watched && may_jump(operations[s], steps[s].number, unknown, unknown, EVERYTHING);
        if (!is_needed[s]) operations[s] = OPERATION_COUNT;
        else
            for (int k = 0; k < 3; k++) is_needed[steps[s].operands[k]] = true;
    }
}

/* For each box, the `ends[2][box][output]` of the outputs. If `kinds` has bits, then instead those that it may have. */
int run_on_boxes(const Step *steps, int64_t step_count, const int64_t *outputs, int64_t output_count,
                 const double *lower, const double *upper, int64_t box_count, int64_t dim, double *ends, int64_t kinds,
                 double faint, int64_t *found) {
    Interval *ranges = calloc(step_count, sizeof(Interval) + sizeof(double) + sizeof(Operation) + sizeof(bool));
    if (!ranges) return 1;
    double *steepnesses = (double *)(ranges + step_count);
    Operation *operations = (Operation *)(steepnesses + step_count);
    for (int64_t s = 0; s < step_count; s++)
        while (operations[s] < OPERATION_COUNT && strcmp(NAMES[operations[s]], steps[s].name)) operations[s]++;
    if (kinds == JUMP) keep_jumps(steps, step_count, operations, (bool *)(operations + step_count));

    for (int64_t box = 0; box < box_count; box++, lower += dim, upper += dim) {
        int64_t bits = 0;
        for (int64_t s = 0; s < step_count; s++) {
            const Step *step = steps + s;
            Operation operation = operations[s];
            if (kinds == JUMP && operation == OPERATION_COUNT) continue;
            Interval a = ranges[step->operands[0]], b = ranges[step->operands[1]], c = ranges[step->operands[2]];
            Interval result = range_of(operation, step->number, a, b, c, lower, upper);
            if (isnan(result.low)) result.low = -INFINITY;
            if (isnan(result.high)) result.high = INFINITY;
            ranges[s] = result;
            bool seeks_steep = kinds & ~bits & STEEP;
            if (seeks_steep) steepnesses[s] = steepness(operation, step, ranges, steepnesses, result);
            if (!kinds || !step->is_watched) continue;
            if (kinds & JUMP && may_jump(operation, step->number, a, b, result)) bits |= JUMP;
            if (kinds & BEND && may_bend(operation, step->number, a, b)) bits |= BEND;
            if (!seeks_steep) continue;
            /* What is too faint to matter does not make a sum steep either. */
            if (!(width(result) > faint)) steepnesses[s] = 1;
            else if (steepnesses[s] > MOST_STEEPNESS || has_wide_argument(operation, step->is_mild, a, b, result))
                bits |= STEEP;
        }
        if (kinds) found[box] = bits;
        else
            for (int64_t k = 0; k < output_count; k++) {
                ends[box * output_count + k] = ranges[outputs[k]].low;
                ends[(box_count + box) * output_count + k] = ranges[outputs[k]].high;
            }
    }
    free(ranges);
    return 0;
}

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use resvg::tiny_skia::Pixmap;
use resvg::usvg::roxmltree::Document;

use super::AWKWARD;
use crate::report::axis::{Range, Room};
use crate::report::text::{width, wrap};
use crate::report::{Axis, Figure, HeatMap, Point, Role, Scale, Series, png};

fn labels(axis: &Axis, values: &[f64]) -> String {
    let ticks = Range::new(axis, values.iter().copied()).ticks(Room::Across(200.0));
    let spelt = ticks.major.iter().map(|tick| match &tick.label {
        label if label.exponent.is_empty() => label.text.clone(),
        label => format!("{}^{}", label.text, label.exponent),
    });
    spelt.collect::<Vec<_>>().join(" ")
}

fn series(points: impl IntoIterator<Item = (f64, f64)>) -> Series {
    Series { points: points.into_iter().map(|(x, y)| Point::new(x, y)).collect(), ..Series::default() }
}

/// The data of the paths that have the given attribute value.
fn paths(svg: &str, attribute: &str, value: &str) -> Vec<String> {
    let document = Document::parse(svg).unwrap();
    let nodes = document.descendants();
    nodes
        .filter(|node| node.attribute(attribute) == Some(value))
        .map(|node| node.attribute("d").unwrap().to_owned())
        .collect()
}

fn pixels(svg: &str) -> Pixmap {
    Pixmap::decode_png(&png(svg).unwrap()).unwrap()
}

fn colour(picture: &Pixmap, x: u32, y: u32) -> [u8; 3] {
    let pixel = picture.pixel(x, y).unwrap();
    [pixel.red(), pixel.green(), pixel.blue()]
}

#[test]
fn ticks_are_round_and_typeset() {
    let (linear, log) = (Axis::linear(""), Axis::log(""));
    assert_eq!(labels(&linear, &[1.0, 3.0]), "1 2 3");
    assert_eq!(labels(&linear, &[-0.25, 0.25]), "−0.2 −0.1 0 0.1 0.2");
    assert_eq!(labels(&linear, &[7.0]), "6 7 8");
    assert_eq!(labels(&linear, &[0.0, 3e-9]), "0 1×10^−9 2×10^−9 3×10^−9");
    assert_eq!(labels(&log, &[0.0, 0.01, 1.0]), "10^−2 10^−1 10^0");
    assert_eq!(labels(&log, &[2.0, 64.0]), "2 5 10 20 50");
}

#[test]
fn text_is_measured_in_the_font_and_wrapped_whole() {
    // A digit of DejaVu Sans is 1303 of 2048 units wide.
    assert!((width("00", 2048.0) - 2606.0).abs() <= 1.0);
    let title = "Normalised mean squared error against the number of layers";
    let lines = wrap(title, 8.0, 90.0, 9);
    assert!(lines.len() > 2 && lines.iter().all(|line| width(line, 8.0) <= 90.5));
    assert_eq!(lines.join(" "), title);
}

#[test]
fn points_without_a_place_break_the_line() {
    let ys = [1.0, 2.0, 0.0, 3.0, 4.0, f64::NAN, 5.0, 6.0, f64::INFINITY];
    let figure = Figure {
        y: Axis::log("rate"),
        series: vec![series((0..).map(f64::from).zip(ys))],
        ..Figure::default()
    };
    let line = &paths(&figure.svg().unwrap(), "stroke", "#0072b2")[0];
    assert_eq!([line.matches('M').count(), line.matches('L').count()], [3, 3]);
}

#[test]
fn an_interval_to_zero_on_a_log_axis_loses_its_lower_cap() {
    let strokes = |low: f64| {
        let mut rates = series([(0.0, 0.1)]);
        rates.points[0].interval = Some((low, 0.5));
        let figure = Figure { y: Axis::log("rate"), series: vec![rates], ..Figure::default() };
        paths(&figure.svg().unwrap(), "stroke-width", "0.55")[0].matches('M').count()
    };
    assert_eq!([0.01, 0.0, 1e-19].map(strokes), [3, 2, 2]);
}

#[test]
fn a_one_point_bound_spans_the_box() {
    let bound = Series { role: Role::Bound, ..series([(f64::NAN, -20.0)]) };
    let figure = Figure { series: vec![series([(1.0, 0.0), (9.0, -9.0)]), bound], ..Figure::default() };
    let line = &paths(&figure.svg().unwrap(), "stroke-width", "0.9")[0];
    let numbers: Vec<f64> = line[1..].split(['L', ' ']).map(|n| n.parse().unwrap()).collect();
    assert!(numbers[2] - numbers[0] > 200.0 && numbers[1] == numbers[3], "{line}");
}

#[test]
fn any_numbers_and_names_give_well_formed_svg() {
    let pool = [
        0.0,
        -1.0,
        1.0,
        1.0 + 1e-15,
        1.0 + 3e-6,
        2.5,
        1e-9,
        5e-324,
        1e-310,
        1e17,
        1e300,
        f64::MAX,
        f64::MIN,
        f64::NAN,
        f64::INFINITY,
        f64::NEG_INFINITY,
    ];
    let scales = [
        Scale::Linear,
        Scale::Log,
        Scale::Categories(Vec::new()),
        Scale::Categories(vec![AWKWARD.to_owned(); 2]),
    ];
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for case in 0..960 {
        let mut draw = || pool[rng.random_range(0..pool.len())];
        let [x, y] =
            [case % 4, case / 4 % 4].map(|i| Axis { label: AWKWARD.to_owned(), scale: scales[i].clone() });
        let count = case / 16 % 4;
        let point = |_| Point { x: draw(), y: draw(), interval: (case % 5 == 0).then(|| (draw(), draw())) };
        let series = vec![Series {
            name: AWKWARD.to_owned(),
            points: (0..count).map(point).collect(),
            role: [Role::Method, Role::Bound, Role::Theory][case % 3],
            style: Some(usize::MAX - case),
        }];
        let map = HeatMap {
            title: AWKWARD.to_owned(),
            x: x.clone(),
            y: y.clone(),
            value_label: AWKWARD.to_owned(),
            xs: (0..count).map(|_| draw()).collect(),
            ys: vec![draw(), draw()],
            values: (0..2 * count).map(|_| draw()).collect(),
            mark: Some((draw(), draw())),
        };
        let title = AWKWARD.to_owned();
        let figure = Figure { title, x, y, series };
        for svg in [figure.svg().unwrap(), map.svg().unwrap()] {
            assert!(!svg.contains("NaN") && !svg.contains("inf"), "{figure:?} {map:?}");
            let document = Document::parse(&svg).unwrap();
            let foreign = |n: resvg::usvg::roxmltree::Node| n.has_tag_name("script") || n.has_attribute("id");
            assert!(!document.descendants().any(foreign));
        }
    }
}

#[test]
fn long_texts_stay_inside_a_png_of_column_width() {
    let long = "A rather long piece of text, WITH CAPITALS, ".repeat(3);
    let figure = Figure {
        title: long.clone(),
        x: Axis { label: long.clone(), scale: Scale::Categories(vec![long.clone(); 8]) },
        y: Axis::linear(&long),
        series: vec![Series { name: long, ..series([(0.0, 1e9), (7.0, -1e9)]) }],
    };
    let picture = pixels(&figure.svg().unwrap());
    let (w, h) = (picture.width(), picture.height());
    assert_eq!(w, 1050);
    let inked = |x, y| colour(&picture, x, y) != [255; 3];
    assert!(!(0..h).any(|y| inked(0, y) || inked(w - 1, y)));
    assert!(!(0..w).any(|x| inked(x, 0) || inked(x, h - 1)));
    assert!((0..w).any(|x| inked(x, 35)), "the title is missing");
    assert!(png("<svg").is_err());
}

#[test]
fn heat_map_cells_lie_at_their_coordinates() {
    let map = HeatMap {
        x: Axis::log(""),
        xs: vec![1000.0, 1.0],
        ys: vec![0.0, 1.0],
        values: vec![0.0, 1.0, f64::NAN, 0.0],
        ..HeatMap::default()
    };
    let picture = pixels(&map.svg().unwrap());
    let [dark, bright, blank] = [[68, 1, 84], [254, 232, 37], [255; 3]];
    let quarters = [(250, 150), (700, 150), (250, 500), (700, 500)];
    let colours = quarters.map(|(x, y)| colour(&picture, x, y));
    assert_eq!(colours, [dark, blank, bright, dark]);
    let values = vec![0.0];
    assert!(HeatMap { values, ..map }.svg().is_err());
}

#[test]
fn a_large_heat_map_of_noise_is_small_and_seamless() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let map = HeatMap {
        xs: (0..400).map(f64::from).collect(),
        ys: (0..128).map(f64::from).collect(),
        values: (0..400 * 128).map(|_| rng.random_range(0.0..1.0)).collect(),
        ..HeatMap::default()
    };
    let svg = map.svg().unwrap();
    // Noise is the worst case: nearly every cell is a run of its own.
    assert!(svg.len() < 14 * map.values.len(), "{} bytes", svg.len());
    // No colour of viridis has more blue than this; white showing through a seam would.
    let picture = pixels(&svg);
    assert!((150..800).all(|x| (50..600).all(|y| colour(&picture, x, y)[2] <= 143)));
}

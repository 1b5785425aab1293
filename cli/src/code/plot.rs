//! The paper's two figures of rate against availability, from formulas alone.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use binom_code::bounds;
use plotters::prelude::*;
use serde_json::json;

use crate::output;

/// The locality of each figure, and the most groups.
const FIGURES: [(u32, u32); 2] = [(10, 10), (2, 16)];

type Curve = (&'static str, RGBColor, Vec<(u32, f64)>);

fn curves(locality: u32, most: u32) -> Vec<Curve> {
    let r = f64::from(locality);
    let over_t = |rate: &dyn Fn(u32) -> f64| (1..=most).map(|t| (t, rate(t))).collect();
    let mut curves = vec![
        ("Tamo-Barg bound", RGBColor(90, 90, 90), over_t(&|t| bounds::tamo_barg_rate(r, t))),
        (
            "Wang-Zhang code, and the bound of Song et al.",
            RGBColor(37, 99, 235),
            over_t(&|t| r / (r + f64::from(t))),
        ),
        ("direct product code", RGBColor(217, 119, 6), over_t(&|t| (r / (r + 1.0)).powi(t as i32))),
    ];
    if locality == 2 {
        let simplex = (2..).map(|m| ((1 << (m - 1)) - 1, f64::from(m) / f64::from((1 << m) - 1)));
        curves.push((
            "simplex code",
            RGBColor(5, 150, 105),
            simplex.take_while(|&(t, _)| t <= most).collect(),
        ));
    }
    curves
}

fn figure(r: u32, most: u32) -> Result<String> {
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (720, 440)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area);
        chart
            .caption(format!("Information rate for r = {r}"), ("sans-serif", 20))
            .margin(16)
            .set_left_and_bottom_label_area_size(48);
        let mut chart = chart.build_cartesian_2d(1..most, 0.0..1.0)?;
        let mut mesh = chart.configure_mesh();
        mesh.x_labels(most as usize)
            .light_line_style(TRANSPARENT)
            .label_style(("sans-serif", 15))
            .x_desc("availability t")
            .y_desc("rate k/n")
            .draw()?;
        for (name, colour, points) in curves(r, most) {
            let series = LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3);
            chart.draw_series(series)?.label(name).legend(move |(x, y)| {
                PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(2))
            });
        }
        let corner =
            if r == 2 { SeriesLabelPosition::UpperRight } else { SeriesLabelPosition::LowerLeft };
        chart
            .configure_series_labels()
            .position(corner)
            .label_font(("sans-serif", 15))
            .background_style(WHITE)
            .draw()?;
        area.present()?;
    }
    Ok(svg)
}

pub fn run(dir: &Path, json: bool) -> Result<()> {
    let mut written = Vec::new();
    for (r, most) in FIGURES {
        let (path, svg) = (dir.join(format!("rate-r{r}.svg")), figure(r, most)?);
        fs::create_dir_all(dir)
            .and_then(|()| fs::write(&path, svg))
            .with_context(|| format!("cannot write {}", path.display()))?;
        written.push(path.display().to_string());
    }
    output::report(json, json!({ "written": written }), &format!("wrote {}", written.join(" and ")))
}

#[cfg(test)]
mod tests {
    use binom_code::Spec;

    use super::*;

    #[test]
    fn the_curves_are_the_rates_of_the_codes_and_lie_as_the_paper_says() {
        let rate = |text: String| text.parse::<Spec>().unwrap().params().unwrap().rate();
        for (r, most) in FIGURES {
            let curves = curves(r, most);
            for t in 1..=most {
                let [bound, ours, product] =
                    [0, 1, 2].map(|curve| curves[curve].2[t as usize - 1].1);
                assert!(
                    (ours - rate(format!("{r},{t}"))).abs()
                        + (product - rate(format!("product:{r},{t}"))).abs()
                        < 1e-12
                );
                assert!(t == 1 || (product < ours && ours < bound));
            }
        }
        let simplex = Vec::from_iter(
            [1, 3, 7, 15].into_iter().zip(2..).map(|(t, m)| (t, rate(format!("simplex:{m}")))),
        );
        assert_eq!(curves(2, 16)[3].2, simplex);
    }
}

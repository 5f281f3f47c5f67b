//! The figures that commands write.

use std::fs;

use crate::support::*;

#[test]
fn the_flow_graph_shows_each_beta_and_the_cut() {
    let folder = tempfile::tempdir().unwrap();
    restripe("plan 4+1 8+2 --svg graph.svg").current_dir(&folder).text();
    let graph = fs::read_to_string(folder.path().join("graph.svg")).unwrap();
    assert_eq!((graph.matches(">β = 1/2<").count(), graph.matches(">β = 1<").count()), (5, 2));
    assert!(graph.contains("lets 4 through from stripe 1, and the sink needs 4"));
    restripe("plan 12+3 6+3 --svg split.svg").current_dir(&folder).fails(2, "the flow graph covers merges");
    assert!(!folder.path().join("split.svg").exists());
}

#[test]
fn measured_savings_lie_on_the_papers_curves() {
    let folder = tempfile::tempdir().unwrap();
    let points = restripe("savings --svg plot.svg --csv plot.csv").current_dir(&folder).json()["points"].take();
    assert_eq!(points.as_array().unwrap().len(), 64);
    for point in points.as_array().unwrap() {
        assert!(
            (point["savings"].as_f64().unwrap() - point["predicted_savings"].as_f64().unwrap()).abs() < 1e-9,
            "{point}"
        );
    }
    let read = |name: &str| fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(read("plot.csv").contains("measured,bandwidth-optimal,0.25,0.5,0.250000,8+2,16+4,98304,131072"));
    assert!(read("plot.csv").contains("theory,access-optimal,0.25,0.5,0.000000"));
    assert_eq!(read("plot.svg").matches("stroke-dasharray").count(), 5);
}

// A throwaway cluster for the documented examples, which run as tests.
async fn example_cluster(nodes: usize) -> Result<(String, impl Sized), Box<dyn std::error::Error>> {
    use std::sync::Arc;

    use restripe_common::SystemPlatform;
    use restripe_transfer::rpc::{Dialer, Security};

    let (folder, security) = (tempfile::tempdir()?, Security::default());
    let dialer = || Dialer::system(Security::default());
    let listen = || restripe_transfer::rpc::listen(&SystemPlatform, "127.0.0.1:0", &security);
    let catalog = Arc::new(restripe_coordinator::Redb::open(Arc::new(SystemPlatform), folder.path())?);
    let coordinator =
        restripe_coordinator::start(dialer(), catalog, listen().await?, Default::default()).await?.running;
    let config = restripe_node::Config { coordinators: coordinator.address().to_string(), ..Default::default() };
    let mut running = vec![coordinator];
    for index in 0..nodes {
        let disk = Arc::new(restripe_node::Folder::open(&folder.path().join(index.to_string()))?);
        let node = restripe_node::start(dialer(), disk, listen().await?, config.clone()).await?;
        node.joining.outcome().await?;
        running.push(node.running);
    }
    Ok((config.coordinators, (running, folder)))
}

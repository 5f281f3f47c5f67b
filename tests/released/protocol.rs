//! The released `.proto` files, against the ones that are served now.

use prost_reflect::{DescriptorPool, DynamicMessage, Value};
use restripe_model::{Bucket, Versioning};
use tonic::{
    Request, Status,
    client::Grpc,
    codec::{Codec, DecodeBuf, Decoder},
    transport::Endpoint,
};

use crate::{RELEASES, support::*};

fn compile(release: &str) -> DescriptorPool {
    let files = ["restripe/v1/coordinator.proto", "restripe/v1/records.proto"];
    DescriptorPool::from_file_descriptor_set(
        protox::compile(files, [format!("tests/released/{release}/proto")]).unwrap(),
    )
    .unwrap()
}

/// One line for each thing that a caller may rely on.
fn promises(pool: &DescriptorPool) -> Vec<String> {
    let mut lines = Vec::new();
    for field in pool.all_messages().flat_map(|message| message.fields().collect::<Vec<_>>()) {
        let (proto, oneof) =
            (field.field_descriptor_proto(), field.containing_oneof().map(|oneof| oneof.name().to_owned()));
        lines.push(format!(
            "{} = {} {:?} {:?} {} {oneof:?}",
            field.full_name(),
            field.number(),
            proto.label(),
            proto.r#type(),
            proto.type_name()
        ));
    }
    for value in pool.all_enums().flat_map(|values| values.values().collect::<Vec<_>>()) {
        lines.push(format!("{} = {}", value.full_name(), value.number()));
    }
    for method in pool.services().flat_map(|service| service.methods().collect::<Vec<_>>()) {
        let streams = (method.is_client_streaming(), method.is_server_streaming());
        lines.push(format!(
            "{}({}) {} {streams:?}",
            method.full_name(),
            method.input().full_name(),
            method.output().full_name()
        ));
    }
    lines
}

#[test]
fn every_released_field_value_and_call_is_unchanged() {
    let now = promises(&DescriptorPool::decode(restripe_proto::v1::DESCRIPTORS).unwrap());
    for released in RELEASES.map(compile).map(|pool| promises(&pool)) {
        let broken: Vec<&String> = released.iter().filter(|line| !now.contains(line)).collect();
        assert!(released.len() > 200 && broken.is_empty(), "{broken:#?}");
    }
}

/// Reads answers as this message.
#[derive(Clone)]
struct Answers(prost_reflect::MessageDescriptor);

impl Codec for Answers {
    type Encode = DynamicMessage;
    type Decode = DynamicMessage;
    type Encoder = tonic_prost::ProstEncoder<DynamicMessage>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        tonic_prost::ProstEncoder::new(Default::default())
    }

    fn decoder(&mut self) -> Self {
        self.clone()
    }
}

impl Decoder for Answers {
    type Item = DynamicMessage;
    type Error = Status;

    fn decode(&mut self, bytes: &mut DecodeBuf<'_>) -> Result<Option<DynamicMessage>, Status> {
        Ok(Some(DynamicMessage::decode(self.0.clone(), bytes).unwrap()))
    }
}

/// Makes a call with a request in protobuf's text format. Returns the last answer. It dials for itself, since our
/// own links would name today's protocol version.
async fn try_call(
    pool: &DescriptorPool,
    address: &str,
    headers: &[(&'static str, String)],
    name: &str,
    request: &str,
) -> Result<DynamicMessage, Status> {
    let (service, method) = name.split_once('/').unwrap();
    let service = pool.get_service_by_name(&format!("restripe.v1.{service}")).unwrap();
    let method = service.methods().find(|own| own.name() == method).unwrap();
    let mut request = Request::new(DynamicMessage::parse_text_format(method.input(), request).unwrap());
    headers.iter().for_each(|(name, value)| _ = request.metadata_mut().insert(*name, value.parse().unwrap()));
    let mut client = Grpc::new(Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy());
    client.ready().await.unwrap();
    let path = format!("/restripe.v1.{name}").parse().unwrap();
    let answers = client.server_streaming(request, path, Answers(method.output())).await;
    Ok(futures::TryStreamExt::try_collect::<Vec<_>>(answers?.into_inner()).await?.pop().unwrap())
}

async fn call(
    pool: &DescriptorPool,
    address: &str,
    headers: &[(&'static str, String)],
    name: &str,
    request: &str,
) -> DynamicMessage {
    try_call(pool, address, headers, name, request).await.unwrap()
}

/// Follows names and indices, as in `groups 0 data`.
fn field(message: &DynamicMessage, path: &str) -> Value {
    path.split(' ').fold(Value::Message(message.clone()), |value, step| match step.parse::<usize>() {
        Ok(index) => value.as_list().unwrap()[index].clone(),
        Err(_) => value.as_message().unwrap().get_field_by_name(step).unwrap().into_owned(),
    })
}

#[tokio::test]
async fn a_caller_with_only_the_released_files_converts_and_reads() {
    for pool in RELEASES.map(compile) {
        let cluster = Cluster::of(5).await;
        let bytes = cluster.put("x", 4000, "2+1,4+1", 1000).await;
        let ask = async |name: &str, request: &str| {
            call(&pool, &cluster.address, &[], &format!("Coordinator/{name}"), request).await
        };
        ask("StartJob", r#"id: "sixteen bytes ok" spec { convert { key: "x" to: "4+1" } }"#).await;
        let update = ask("WatchJob", r#"id: "sixteen bytes ok""#).await;
        assert_eq!(
            [field(&update, "job state"), field(&update, "job report read_bytes")],
            [Value::EnumNumber(1), Value::U64(2000)]
        );

        let object = ask("Stat", r#"key: "x""#).await;
        let groups = ask("ListGroups", &format!("content: {}", field(&object, "content"))).await;
        let shard = field(&groups, "groups 0 data 0").as_message().unwrap().clone();
        let id = |value: Value| uuid::Uuid::from_slice(value.as_bytes().unwrap()).unwrap().to_string();
        let headers = [
            ("restripe-cluster", id(field(&groups, "directory cluster"))),
            ("restripe-node", id(field(&shard, "node"))),
        ];
        let node = cluster.stripes("x").await[0][0].address.clone();
        let request = format!("shard {{ {} }} subsymbols: 0 end: 1000 slice_bytes: 16384", shard.to_text_format());
        assert_eq!(
            field(&call(&pool, &node, &headers, "Node/Read", &request).await, "pieces 0").as_bytes().unwrap(),
            &bytes[..1000]
        );
    }
}

/// Reads as the release's client does: Stat, ListGroups, and then any one shard of the stripe that it is given.
#[tokio::test]
async fn a_caller_that_knows_no_packs_reads_a_packed_object_with_nodes_down() {
    for pool in RELEASES.map(compile) {
        let mut cluster = Cluster::of(6).await;
        let objects = small_objects("", 20, 20_000);
        cluster.put_together(&objects, "4+2").await;
        cluster.nodes[..2].iter_mut().for_each(|node| node.process.kill());
        cluster.settle().await;
        let ask = async |name: &str, request: &str| {
            call(&pool, &cluster.address, &[], &format!("Coordinator/{name}"), request).await
        };
        let id = |value: Value| uuid::Uuid::from_slice(value.as_bytes().unwrap()).unwrap().to_string();
        let (listed, nodes) = (ask("List", "").await, cluster.client.status().await.unwrap().nodes);
        for (index, (key, bytes)) in objects.iter().enumerate() {
            // A caller may also take the content from a listing, which the coordinator does not remember.
            if index % 2 == 0 {
                ask("Stat", &format!("key: {key:?}")).await;
            }
            let groups =
                ask("ListGroups", &format!("content: {}", field(&listed, &format!("objects {index} content")))).await;
            let matrix = ask("GetCode", &format!("id: {}", field(&groups, "groups 0 stripes 0 code"))).await;
            let code = restripe_codes::Code::from_bytes(field(&matrix, "stored").as_bytes().unwrap()).unwrap();
            if field(&groups, "groups 0 data").as_list().unwrap().len() > 1 {
                assert_eq!(cluster.client.stat(key).await.unwrap().pack, None);
                continue;
            }
            assert_eq!(code.encoder().apply(|_| bytes, 1), [bytes.clone(), bytes.clone()]);
            for place in ["data 0", "stripes 0 parities 0", "stripes 0 parities 1"] {
                let shard = field(&groups, &format!("groups 0 {place}")).as_message().unwrap().clone();
                let node = nodes.iter().find(|node| node.id == id(field(&shard, "node"))).unwrap();
                let headers =
                    [("restripe-cluster", id(field(&groups, "directory cluster"))), ("restripe-node", node.id.clone())];
                let request =
                    format!("shard {{ {} }} subsymbols: 0 end: 20000 slice_bytes: 32768", shard.to_text_format());
                let answer = call(&pool, &node.address, &headers, "Node/Read", &request).await;
                assert!(field(&answer, "pieces 0").as_bytes().unwrap() == bytes, "{key}");
            }
        }
        assert!(cluster.client.status().await.unwrap().packed_objects >= 18);
    }
}

/// The release's client reads only matrices of format 1, and 4+2 is a code that it offered.
#[tokio::test]
async fn a_caller_that_knows_no_splits_reads_an_object_that_is_laid_out_for_one() {
    for pool in RELEASES.map(compile) {
        let cluster = Cluster::of(6).await;
        let bytes = cluster.put("x", 700_000, "4+2,2+1", 60_000).await;
        let ask = async |name: &str, request: &str| {
            call(&pool, &cluster.address, &[], &format!("Coordinator/{name}"), request).await
        };
        let id = |value: Value| uuid::Uuid::from_slice(value.as_bytes().unwrap()).unwrap().to_string();
        let (content, nodes) = (field(&ask("List", "").await, "objects 0 content"), cluster.client.status().await);
        let (nodes, mut read) = (nodes.unwrap().nodes, Vec::<u8>::new());
        while read.len() < bytes.len() {
            let groups = ask("ListGroups", &format!("content: {content} offset: {}", read.len() + 1)).await;
            let matrix = ask("GetCode", &format!("id: {}", field(&groups, "groups 0 stripes 0 code"))).await;
            assert_eq!(field(&matrix, "stored").as_bytes().unwrap()[0], 1);
            let shard = field(&groups, "groups 0 data 0").as_message().unwrap().clone();
            let node = nodes.iter().find(|node| node.id == id(field(&shard, "node"))).unwrap();
            let headers =
                [("restripe-cluster", id(field(&groups, "directory cluster"))), ("restripe-node", node.id.clone())];
            let (end, shard) = (field(&shard, "subsymbol_bytes"), shard.to_text_format());
            let request = format!("shard {{ {shard} }} subsymbols: 0 end: {end} slice_bytes: 262144");
            let answer = call(&pool, &node.address, &headers, "Node/Read", &request).await;
            read.extend(field(&answer, "pieces 0").as_bytes().unwrap());
        }
        assert!(read == bytes);
    }
}

/// 0.1.0 asks for the groups of the object, and 0.2.0 for those of its pack.
#[tokio::test]
async fn a_caller_that_knows_no_inline_packs_reads_from_one() {
    let cluster = Cluster::on_redb(3).await;
    let objects = small_objects("", 3, 5000);
    cluster.put_all_inline(&objects, "2+1").await;
    let nodes = cluster.client.status().await.unwrap().nodes;
    for (pool, reads_packs) in RELEASES.map(compile).into_iter().zip([false, true]) {
        let ask = async |name: &str, request: &str| {
            call(&pool, &cluster.address, &[], &format!("Coordinator/{name}"), request).await
        };
        let object = ask("Stat", r#"key: "0002""#).await;
        let (request, offset) = match reads_packs {
            false => (format!("content: {}", field(&object, "content")), 0),
            true => (format!("content: {} reads_packs: true", field(&object, "extent pack")), 10_000),
        };
        let groups = ask("ListGroups", &request).await;
        let shard = field(&groups, "groups 0 data 0").as_message().unwrap().clone();
        let id = |value: Value| uuid::Uuid::from_slice(value.as_bytes().unwrap()).unwrap().to_string();
        let node = nodes.iter().find(|node| node.id == id(field(&shard, "node"))).unwrap();
        let headers =
            [("restripe-cluster", id(field(&groups, "directory cluster"))), ("restripe-node", node.id.clone())];
        let request =
            format!("shard {{ {} }} subsymbols: 0 end: {} slice_bytes: 16384", shard.to_text_format(), offset + 5000);
        let answer = call(&pool, &node.address, &headers, "Node/Read", &request).await;
        assert!(field(&answer, "pieces 0").as_bytes().unwrap()[offset..] == objects["0002"]);
    }
    assert_eq!(cluster.files().len(), 0);
}

#[tokio::test]
async fn a_caller_that_knows_no_encryption_or_versions_reads_no_ciphertext_and_destroys_nothing() {
    for (pool, length) in RELEASES.map(compile).into_iter().zip([300_000, 100]) {
        let cluster = Cluster::of(3).await;
        let bucket = Bucket { versioning: Versioning::Enabled, encrypts: true, ..Bucket::named("box") };
        cluster.client.create_bucket(&bucket).await.unwrap();
        std::fs::write(cluster.path("keys"), "a".repeat(64)).unwrap();
        std::fs::create_dir(cluster.path("folder")).unwrap();
        ["x", "z"].iter().for_each(|name| std::fs::write(cluster.path("folder").join(name), vec![1; length]).unwrap());
        cluster.run("put --recursive folder box/ --code 2+1").env("RESTRIPE_ENCRYPTION_KEY_FILE", "keys").text();
        let ask = async |name: &str, request: &str| {
            try_call(&pool, &cluster.address, &[], &format!("Coordinator/{name}"), request).await
        };
        let listed = ask("List", "").await.unwrap();
        assert_eq!(field(&listed, "objects 0 size_bytes"), Value::U64(length as u64));
        for (name, request) in [
            ("Stat", r#"key: "box/x""#.to_owned()),
            ("ListGroups", format!("content: {}", field(&listed, "objects 0 content"))),
            ("BeginPut", r#"key: "box/y" code: "2+1""#.to_owned()),
        ] {
            let refusal = ask(name, &request).await.unwrap_err();
            assert!(refusal.message().contains("encrypted"), "{name}: {refusal}");
        }
        ask("Delete", &format!(r#"key: "box/x" content: {}"#, field(&listed, "objects 0 content"))).await.unwrap();
        assert_eq!(cluster.run("ls --versions").json()["versions"].as_array().unwrap().len(), 3);
    }
}
